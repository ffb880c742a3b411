// The stages of a split Bregman step, each on one thread's patch of a plane.
//
// As on the CPU, the linear solve is for the change in e, and the new e's update of t is left
// for the next step, which needs the same differences. All threads of a block call each stage.
#pragma once
#include "cuda/tile.cuh"

template <class Place, bool kIsotropic, bool kOneChannel, bool kGeneral> struct Stages {
  typedef typename Place::Value T;
  typedef typename Place::Patch Patch;
  typedef BregmanStep<T> Step;
  static constexpr int kAxes = Place::kAxes, kRows = Place::kRows, kFirst = 3 - kAxes;
  // Isotropic TV has one norm for all axes, which is kept with the last.
  static constexpr int kFirstNorm = kIsotropic ? 2 : kFirst;

  // `change` holds the right side until a pixel is first relaxed. The rest is for a general term.
  struct Plane {
    Patch f, e, change, side, known;
  };
  struct Faces {
    Patch along[3];
  };

  const Place& tile;
  Board<T>& board;
  const Tiling& tiling;
  Step step;
  DataTerm<T> term;
  // Whether a general term is relaxed through its prox.
  bool has_prox;

  TV_INLINE T inverse_spacing(int axis) const { return T(tiling.grid.inverse_spacing[axis]); }

  // Adds the interpolated solution of the coarse grid, which starts at `cells`, to e.
  TV_INLINE void correct(const T* cells, int z, Patch& e) const {
    if (!tile.rows || !tile.has_plane(z)) return;
    const int height = int(coarse_size(tiling.grid.size[1])), width = int(coarse_size(tile.width));
    const int cell = int(tile.x) / kCoarsening;
    const int columns[3] = {cell - (cell > 0), cell, cell + (cell + 1 < width)};
    const Between<T> planes(z, int(coarse_size(tile.depth)));
    // Each two rows lie between the same two rows of cells.
    TV_UNROLL for (int pair = 0; pair < kRows; pair += 2) {
      const Between<T> lines(tile.y + pair, height);
      const auto at = [&](int line, int column) {
        const auto in = [&](unsigned plane) { return cells[(plane * height + line) * width + column]; };
        return kAxes > 2 ? mixed(in(planes.before), in(planes.after), planes.share) : in(0);
      };
      T upper[3], lower[3];
      TV_UNROLL for (int k = 0; k < 3; ++k) {
        upper[k] = at(lines.before, columns[k]), lower[k] = at(lines.after, columns[k]);
      }
      TV_UNROLL for (int i = pair; i < pair + 2; ++i) {
        const T share = lines.share + T(i - pair) / kCoarsening;
        T added[kColumns];
        interpolate_across(mixed(upper[0], lower[0], share), mixed(upper[1], lower[1], share),
                           mixed(upper[2], lower[2], share), added);
        TV_UNROLL for (int j = 0; j < kColumns; ++j) if (tile.holds(i, j)) e.at[i][j] += added[j];
      }
    }
  }

  // rho D(f + e). Only a volume reads the `next` plane.
  TV_INLINE Faces form_rho_du(const Plane& plane, const Plane& next, int z) const {
    Faces rho_du = jumps(plane.f, next.f);
    const Faces of_e = jumps(plane.e, next.e);
    TV_UNROLL for (int axis = kFirst; axis < 3; ++axis) {
      const T scale = step.rho * inverse_spacing(axis);
      TV_EACH_PIXEL(i, j) {
        const bool goes_on = axis == 0 ? z + 1 < tile.depth
                                       : axis == 1 ? i + 1 < tile.rows : tile.has_right(j);
        T& jump = rho_du.along[axis].at[i][j];
        jump = (jump + of_e.along[axis].at[i][j]) * (goes_on ? scale : 0);
      }
    }
    return rho_du;
  }

  static TV_INLINE void update_duals(Faces& t, const Faces& rho_du, T share) {
    TV_UNROLL for (int axis = kFirst; axis < 3; ++axis) TV_EACH_PIXEL(i, j) {
        t.along[axis].at[i][j] =
            Step::updated(t.along[axis].at[i][j], rho_du.along[axis].at[i][j], share);
    }
  }

  // t^2 for each norm, summed over the block's channels.
  TV_INLINE Faces squared_lengths(const Faces& t) const {
    Faces lengths = {};
    TV_UNROLL for (int axis = kFirst; axis < 3; ++axis) TV_EACH_PIXEL(i, j) {
      lengths.along[kIsotropic ? 2 : axis].at[i][j] += square(t.along[axis].at[i][j]);
    }
    if constexpr (!kOneChannel) {
      TV_UNROLL for (int norm = kFirstNorm; norm < 3; ++norm) sum_members(lengths.along[norm]);
    }
    return lengths;
  }

  // Sets the plane's right side, and leaves in t the part that carries over. `flux_z` brings the
  // flux from the plane before, and takes this one's on.
  TV_INLINE void split(Plane& plane, Faces& t, const Faces& rho_du, const Faces& lengths,
                       const Patch& map, Patch& flux_z) const {
    Faces flux;
    TV_UNROLL for (int axis = kFirst; axis < 3; ++axis) TV_EACH_PIXEL(i, j) {
      const T length = lengths.along[kIsotropic ? 2 : axis].at[i][j];
      const auto shares = step.shares(kGeneral ? step.kept(length, map.at[i][j]) : step.kept(length));
      T& dual = t.along[axis].at[i][j];
      flux.along[axis].at[i][j] = Step::flux(shares, dual, rho_du.along[axis].at[i][j]);
      dual *= shares.carry;
    }
    T rim[kRim];
    TV_UNROLL for (int i = 0; i < kRows; ++i) rim[i] = flux.along[2].at[i][kColumns - 1];
    if constexpr (kAxes > 1) {
      TV_UNROLL for (int j = 0; j < kColumns; ++j) rim[kRows + j] = flux.along[1].at[kRows - 1][j];
    }
    board.post(rim);
    TV_EACH_PIXEL(i, j) {
      T side = kGeneral && has_prox ? 0 : -plane.e.at[i][j];
      if (kGeneral) side *= plane.known.at[i][j];
      const auto add = [&](int axis, T before) {
        side += (flux.along[axis].at[i][j] - before) * inverse_spacing(axis);
      };
      add(2, j ? flux.along[2].at[i][j - (j > 0)] : board.read_or_zero(i, tile.left));
      if (kAxes > 1)
        add(1, i ? flux.along[1].at[i - (i > 0)][j] : board.read_or_zero(kRows + j, tile.above));
      if (kAxes > 2) add(0, flux_z.at[i][j]), flux_z.at[i][j] = flux.along[0].at[i][j];
      plane.change.at[i][j] = plane.side.at[i][j] = side;
    }
  }

  // Sweep 0, 1 or 2 of Gauss-Seidel, on the pixels whose i + j has this parity. The first has no
  // neighbours' changes to read yet. The last is not kept, since the next plane still needs the
  // first, and it returns the sum of its increments.
  template <int kSweep, int kParity>
  TV_INLINE T relax(Plane& plane, const Patch& before, const Patch& after, int z) const {
    if (kSweep > 0) post_rims<1 - kParity>(plane.change);
    T increments = 0;
    TV_EACH_PIXEL(i, j) {
      if ((i + j) % 2 != kParity) continue;
      const T around = kSweep > 0 ? neighbours(plane.change, before, after, i, j) : 0;
      const bool is_inside = tile.holds(i, j) && tile.has_plane(z);
      T &change = plane.change.at[i][j], &e = plane.e.at[i][j];
      if (kGeneral && has_prox) {
        const T share = step.inverse_of_coefficients(degree(z, i, j)), f = plane.f.at[i][j];
        const T moved = e + (plane.side.at[i][j] + around) * share;
        const T free = term.proximal(moved, share * plane.known.at[i][j], f);
        const T next = is_inside ? term.bounded(free, f) : 0;
        if (kSweep < 2) change = next - e;
        if (kSweep > 0) e = next;
      } else {
        const T inverse = is_inside ? step.inverse_diagonal(degree(z, i, j)) : 0;
        if (kSweep < 2) change *= inverse;
        if (kSweep == 1) change = Step::relax(change, around, inverse), e += change;
        if (kSweep == 2) e += Step::relax(change, around, inverse), increments += around * inverse;
      }
    }
    return increments;
  }

  // All three sweeps, for an image or a signal.
  TV_INLINE T relax_alone(Plane& plane) const {
    relax<0, 0>(plane, {}, {}, 0);
    relax<1, 1>(plane, {}, {}, 0);
    return relax<2, 0>(plane, {}, {}, 0);
  }

 private:
  static constexpr int kRim = kRows + (kAxes > 1 ? kColumns : 0);
  // The slots for the pixels of one colour along each side of a patch.
  static constexpr int kAlongSide = (kRows + 1) / 2, kLeft = 0, kRight = kAlongSide;
  static constexpr int kTop = 2 * kAlongSide, kBottom = kTop + kColumns / 2;

  TV_INLINE Faces jumps(const Patch& here, const Patch& next) const {
    T rim[kRim];
    TV_UNROLL for (int i = 0; i < kRows; ++i) rim[i] = here.at[i][0];
    if constexpr (kAxes > 1) {
      TV_UNROLL for (int j = 0; j < kColumns; ++j) rim[kRows + j] = here.at[0][j];
    }
    board.post(rim);
    Faces jump;
    TV_EACH_PIXEL(i, j) {
      const T own = here.at[i][j];
      // Where there is no neighbour, the jump is masked or lies at the far end of the halo.
      const T right =
          j + 1 < kColumns ? here.at[i][(j + 1) % kColumns] : board.read_or_zero(i, tile.right);
      jump.along[2].at[i][j] = right - own;
      if (kAxes > 1) {
        const T below =
            i + 1 < kRows ? here.at[(i + 1) % kRows][j] : board.read_or_zero(kRows + j, tile.below);
        jump.along[1].at[i][j] = below - own;
      }
      if (kAxes > 2) jump.along[0].at[i][j] = next.at[i][j] - own;
    }
    return jump;
  }

  // Every channel's thread adds in the same order, and so gets the same bits.
  TV_INLINE void sum_members(Patch& patch) const {
    constexpr int kAtOnce = kRows > 1 ? 2 * kColumns : kColumns;
    TV_UNROLL for (int start = 0; start < kRows * kColumns; start += kAtOnce) {
      const auto value = [&](int k) -> T& { return patch.at[(start + k) / kColumns][k % kColumns]; };
      T own[kAtOnce];
      TV_UNROLL for (int k = 0; k < kAtOnce; ++k) own[k] = value(k), value(k) = 0;
      board.post(own);
      TV_UNROLL for (int member = 0; member < kMostMembers; ++member) {
        if (member >= tiling.members) break;
        const int offset = tile.first_member + member * tile.member_size;
        TV_UNROLL for (int k = 0; k < kAtOnce; ++k) value(k) += board.read(k, offset);
      }
    }
  }

  template <int kParity> TV_INLINE void post_rims(const Patch& change) const {
    T rim[kAxes > 1 ? kBottom + kColumns / 2 : kTop] = {};
    TV_EACH_PIXEL(i, j) {
      if ((i + j) % 2 != kParity) continue;
      if (j == 0) rim[kLeft + i / 2] = change.at[i][j];
      if (j == kColumns - 1) rim[kRight + i / 2] = change.at[i][j];
      if constexpr (kAxes > 1) {
        if (i == 0) rim[kTop + j / 2] = change.at[i][j];
        if (i == kRows - 1) rim[kBottom + j / 2] = change.at[i][j];
      }
    }
    board.post(rim);
  }

  // The sum of rho / h^2 times the adjoining changes.
  TV_INLINE T neighbours(const Patch& change, const Patch& before, const Patch& after, int i,
                         int j) const {
    const auto coefficient = [&](int axis) { return step.rho * square(inverse_spacing(axis)); };
    const auto at = [&](int row, int column) {
      if (column < 0) return board.read_or_zero(kRight + i / 2, tile.left);
      if (column == kColumns) return board.read_or_zero(kLeft + i / 2, tile.right);
      if (row < 0) return board.read_or_zero(kBottom + j / 2, tile.above);
      if (row == kRows) return board.read_or_zero(kTop + j / 2, tile.below);
      return change.at[row][column];
    };
    T sum = (at(i, j - 1) + at(i, j + 1)) * coefficient(2);
    if (kAxes > 1) sum += (at(i - 1, j) + at(i + 1, j)) * coefficient(1);
    if (kAxes > 2) sum += (before.at[i][j] + after.at[i][j]) * coefficient(0);
    return sum;
  }

  // The sum of 1 / h^2 over the adjoining pixels.
  TV_INLINE T degree(int z, int i, int j) const {
    const auto along = [&](int axis, bool has_previous, bool has_next) {
      const T coefficient = square(inverse_spacing(axis));
      return (has_previous ? coefficient : 0) + (has_next ? coefficient : 0);
    };
    T of_row = kAxes > 1 ? along(1, i > 0 || tile.y > 0, i + 1 < tile.rows) : 0;
    if (kAxes > 2) of_row += along(0, z > 0, z + 1 < tile.depth);
    return of_row + along(2, j > 0 || tile.x > 0, tile.has_right(j));
  }
};
