// The linear system (shift I + D' c D) u = rhs, where `coefficients` holds c / h^2.
#pragma once
#include "tile.cuh"

// The coefficients, in the first fields of a tile: one for each axis.
template <class S, class T> struct Stencil {
  typedef typename S::Value V;
  S& tile;

  TV_INLINE T* links(int axis) const { return tile.field(2 - axis); }
  // The fields that are left for other things.
  TV_INLINE T* spare(int k) const { return tile.field(S::kAxes + k); }

  // For stages that reach so many cells beyond the tile.
  TV_INLINE void load(const T* coefficients, int reach) const {
    TV_TILE_AXES(axis) {
      tile.load_or_zero(links(axis), tile.coefficients(coefficients, axis),
                        Margin(reach + 1, reach).within(1));
    }
  }

  template <class C> TV_INLINE V diagonal(const C& at, T shift) const {
    V sum = shift;
    TV_TILE_AXES(axis) sum += at(links(axis)) + at(links(axis), -tile.stride(axis));
    return sum;
  }

  // Adds c (u - centre) over the adjoining cells.
  template <class C> TV_INLINE V pull(const C& at, const T* u, V centre, V sum) const {
    TV_TILE_AXES(axis) {
      const int step = tile.stride(axis);
      sum += at(links(axis)) * (at(u, step) - centre) +
             at(links(axis), -step) * (at(u, -step) - centre);
    }
    return sum;
  }

  // rhs - A u. Working from differences keeps the identity term when coefficients are huge.
  template <class C> TV_INLINE V residual(const C& at, T shift, V rhs, const T* u) const {
    return pull(at, u, at(u), rhs - shift * at(u));
  }
};

// out = rhs - A u. Totals: the sums of out^2 and of rhs^2.
template <class T> struct Residual : TileOperation {
  static constexpr int kTotals = 2;
  template <int kAxes> static constexpr int kFields = kAxes + 1;
  template <class S>
  static TV_INLINE void apply(S& tile, const T* coefficients, double shift, const T* rhs,
                              const T* u, T* out) {
    const Stencil<S, T> stencil{tile};
    stencil.load(coefficients, 0);
    TV_TILE_CHANNELS(c) {
      tile.load(stencil.spare(0), tile.values(u, c), Margin(1, 1));
      tile.each_own([&](auto& at) TV_INLINE_LAMBDA {
        const auto side = at.load(tile.values(rhs, c));
        const auto left = stencil.residual(at, T(shift), side, stencil.spare(0));
        at.store(tile.values(out, c), left);
        at.add(0, square(left)), at.add(1, square(side));
      });
    }
  }
};

// out = r / diagonal. Total: the sum of out^2.
template <class T> struct DivideByDiagonal : TileOperation {
  static constexpr int kTotals = 1;
  template <int kAxes> static constexpr int kFields = kAxes + 1;
  template <class S>
  static TV_INLINE void apply(S& tile, const T* coefficients, double shift, const T* r, T* out) {
    const Stencil<S, T> stencil{tile};
    stencil.load(coefficients, 0);
    tile.each_own([&](auto& at) TV_INLINE_LAMBDA {
      const auto inverse = T(1) / stencil.diagonal(at, T(shift));
      TV_TILE_CHANNELS(c) {
        const auto scaled = at.load(tile.values(r, c)) * inverse;
        at.store(tile.values(out, c), scaled);
        at.add(0, square(scaled));
      }
    });
  }
};

// Gauss-Seidel on `count` colours in turn, from `first` on. With `from_zero`, `start` is not read.
// It ends in finish(cell, channel, the result there).
template <class S, class T, class Finish>
TV_INLINE void relax_tile(S& tile, const T* coefficients, T shift, const T* rhs, const T* start,
                          bool from_zero, int first, int count, Finish finish) {
  typedef typename S::Value V;
  const Stencil<S, T> stencil{tile};
  T *const inverse = stencil.spare(0), *const side = stencil.spare(1);
  const Margin widest = Margin(count - 1, count - 1).within(0);
  stencil.load(coefficients, count - 1);
  tile.each(widest, [&](auto& at) TV_INLINE_LAMBDA {
    at.set(inverse, T(1) / stencil.diagonal(at, shift));
  });
  TV_TILE_CHANNELS(c) {
    // Two fields take turns, since a CPU is slow to load what overlaps its last store.
    T *old = stencil.spare(2), *next = stencil.spare(3);
    const T* const none = nullptr;
    tile.load_or_zero(side, tile.values(rhs, c), widest);
    tile.load_or_zero(old, from_zero ? none : tile.values(start, c), Margin(count, count).within(1));
    tile.load_or_zero(next, none, Margin(count, count).within(1));
    if (from_zero)
      tile.each(widest, [&](auto& at) TV_INLINE_LAMBDA {
        at.set(old, at.present(at.if_colour(first, at(side) * at(inverse), V(0))));
      });
    const auto relaxed = [&](const auto& at, int done) TV_INLINE_LAMBDA {
      const V solved = stencil.pull(at, old, V(0), at(side)) * at(inverse);
      return at.if_colour((first + done) & 1, solved, at(old));
    };
    TV_ROLLED for (int done = from_zero; done < count - 1; ++done) {
      const int reach = count - 1 - done;
      tile.each(Margin(reach, reach).within(0), [&](auto& at) TV_INLINE_LAMBDA {
        at.set(next, at.present(relaxed(at, done)));
      });
      T* const newest = next;
      next = old, old = newest;
    }
    const bool is_done = from_zero && count == 1;
    tile.each_own([&](auto& at) TV_INLINE_LAMBDA {
      finish(at, c, is_done ? at(old) : relaxed(at, count - 1));
    });
  }
}

// out = the result of relax_tile. It must not be `start`.
template <class T> struct Relax : TileOperation {
  template <int kAxes> static constexpr int kFields = kAxes + 4;
  template <class S>
  static TV_INLINE void apply(S& tile, const T* coefficients, double shift, const T* rhs,
                              const T* start, int from_zero, int first, int count, T* out) {
    relax_tile(tile, coefficients, T(shift), rhs, start, from_zero, first, count,
               [&](auto& at, Index c, auto x) TV_INLINE_LAMBDA { at.store(tile.values(out, c), x); });
  }
};

// With step = the result of relax_tile, times `mask` if there is one:
//     velocity = momentum velocity + step;  u += velocity
// A step against the velocity first brakes it by twice its size, and by half at most. That damps
// ringing pixel by pixel, and unlike a restart it is continuous, so rounding is not amplified.
template <class T> struct RelaxAndMove : TileOperation {
  template <int kAxes> static constexpr int kFields = kAxes + 4;
  template <class S>
  static TV_INLINE void apply(S& tile, const T* coefficients, double shift, const T* rhs,
                              const T* start, int from_zero, int first, int count, int has_mask,
                              const T* mask, double momentum, T* velocity, T* u) {
    typedef typename S::Value V;
    const auto move = [&](auto& at, Index c, V step) TV_INLINE_LAMBDA {
      if (has_mask) step = step * at.load(tile.shared(mask));
      const V old = at.load(tile.values(velocity, c)), half = T(0.5) * old;
      const V braked = larger(smaller(old + T(2) * step, larger(old, half)), smaller(old, half));
      const V next = T(momentum) * braked + step;
      at.store(tile.values(velocity, c), next);
      at.store(tile.values(u, c), at.load(tile.values(u, c)) + next);
    };
    relax_tile(tile, coefficients, T(shift), rhs, start, from_zero, first, count, move);
  }
};

// coefficients += constant / h^2 + offset, on the faces that exist.
template <class T> struct AddToCoefficients : Operation {
  template <class S>
  static TV_INLINE void apply(S& at, const double* constant, double offset, T* coefficients) {
    TV_EACH_AXIS(axis) {
      const auto added = at.of_image(constant) * square(at.inverse_spacing(axis)) + T(offset);
      if (at.ahead(axis))
        at.store(coefficients, at.coefficient_at(axis),
                 at.load(coefficients, at.coefficient_at(axis)) + added);
    }
  }
};

// For cells of two pixels a side in a grid of size (depth, height, width): `factor` times the mean
// of the coefficients that lead from a cell to the next.
template <class T> struct CoarsenCoefficients : Operation {
  static constexpr bool kVectorise = false;
  template <class S>
  static TV_INLINE void apply(S& at, Index depth, Index height, Index width, double factor,
                              const T* fine, T* out) {
    const Index size[3] = {depth, height, width}, stride[3] = {height * width, width, 1};
    Index first = 0, to_second[3];
    TV_UNROLL for (int axis = 0; axis < 3; ++axis) {
      first += 2 * at.position[axis] * stride[axis];
      to_second[axis] = 2 * at.position[axis] + 1 < size[axis] ? stride[axis] : 0;
    }
    TV_EACH_AXIS(axis) {
      const T* const faces = fine + at.axis_plane(axis) * depth * stride[0] + first + to_second[axis];
      const Index a = to_second[(axis + 1) % 3], b = to_second[(axis + 2) % 3];
      out[at.coefficient_at(axis)] = T(factor / 4) * (faces[0] + faces[a] + faces[b] + faces[a + b]);
    }
  }
};
