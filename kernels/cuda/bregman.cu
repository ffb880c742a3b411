// One split Bregman step for a whole batch, in one launch.
//
// A block repeats its neighbours' arithmetic in its halo. It reads one set of buffers and writes
// another, so no block sees what another writes. In 3-D it marches along z, each sweep one plane
// behind the last, because a cubic halo would swamp a tile.
//
// A step with a coarse-grid correction writes each cell's sum of increments. SolveCoarse follows
// it, and the next step adds the result as it loads. AddCorrection and CompleteSplit end a run of
// steps. A block holds few channels, so with more it gets e corrected, and `lengths` ready.
#include "cuda/stages.cuh"

template <class T> struct Buffers {
  const T *f, *known, *map, *lengths, *correction, *e_in, *t_in;
  T *sums, *e_out, *t_out;
};

template <class Place, bool kIsotropic, bool kOneChannel, bool kGeneral>
struct TileStep : Stages<Place, kIsotropic, kOneChannel, kGeneral> {
  typedef Stages<Place, kIsotropic, kOneChannel, kGeneral> Base;
  typedef typename Base::T T;
  typedef typename Base::Patch Patch;
  typedef typename Base::Plane Plane;
  typedef typename Base::Faces Faces;
  using Base::tile, Base::tiling, Base::board;
  static constexpr int kAxes = Place::kAxes;
  static constexpr bool kHasCoarseGrid = kAxes > 1;

  const Buffers<T>& buffers;
  const bool adds_correction, sums_increments;

  TV_INLINE Index channels() const { return kOneChannel ? 1 : tiling.grid.channels; }
  TV_INLINE bool has_all_channels() const { return tiling.members == channels() || kOneChannel; }

  // Which image of one channel this thread has, in an array of each shape.
  TV_INLINE Index value() const { return tile.image * channels() + tile.channel; }
  TV_INLINE Index coefficient_at(int axis) const {
    return tile.image * kAxes + axis - Base::kFirst;
  }
  TV_INLINE Index face(int axis) const { return coefficient_at(axis) * channels() + tile.channel; }

  // 32 bits count the cells of a plane, and a march has no register to spare.
  TV_INLINE Index first_cell(int z) const {
    const unsigned cells = unsigned(coarse_size(tiling.grid.size[1]) * coarse_size(tile.width));
    return (value() * coarse_size(tile.depth) + z / kCoarsening) * cells;
  }

  TV_INLINE Plane loaded(int z) const {
    Plane plane = {tile.load(buffers.f, value(), z), tile.load(buffers.e_in, value(), z)};
    if (kGeneral) plane.known = tile.load(buffers.known, value(), z);
    if constexpr (kHasCoarseGrid) {
      if (adds_correction && has_all_channels())
        Base::correct(buffers.correction + first_cell(0), z, plane.e);
    }
    return plane;
  }

  TV_INLINE void split(Plane& plane, const Plane& next, int z, Patch& flux_z) const {
    Faces t, lengths;
    TV_UNROLL for (int axis = Base::kFirst; axis < 3; ++axis) {
      t.along[axis] = tile.load(buffers.t_in, face(axis), z);
    }
    const Faces rho_du = Base::form_rho_du(plane, next, z);
    Base::update_duals(t, rho_du, Base::step.owed);
    if (has_all_channels()) {
      lengths = Base::squared_lengths(t);
    } else {
      TV_UNROLL for (int norm = Base::kFirstNorm; norm < 3; ++norm) {
        lengths.along[norm] = tile.load(buffers.lengths, coefficient_at(norm), z);
      }
    }
    const Patch map = kGeneral ? tile.load(buffers.map, tile.image, z) : Patch{};
    Base::split(plane, t, rho_du, lengths, map, flux_z);
    TV_UNROLL for (int axis = Base::kFirst; axis < 3; ++axis) {
      tile.store(buffers.t_out, face(axis), z, t.along[axis]);
    }
  }

  TV_INLINE void store_sum(int z, T sum) const {
    if (!tile.is_core || tile.y % kCoarsening) return;
    const unsigned row = unsigned(tile.y) / kCoarsening, column = unsigned(tile.x / kCoarsening);
    const unsigned cell = row * unsigned(coarse_size(tile.width)) + column;
    buffers.sums[first_cell(z) + cell] = sum;
  }

  TV_INLINE void run_on_a_plane() const {
    Plane plane = loaded(0);
    Patch unused;
    split(plane, plane, 0, unused);
    const T increments = Base::relax_alone(plane);
    tile.store(buffers.e_out, value(), 0, plane.e);
    if (kHasCoarseGrid && sums_increments) store_sum(0, increments);
  }

  // What a march through a volume holds: the planes from z + 1 back to z - 2, and of the one
  // before those, the black changes.
  struct Front {
    Plane next, planes[3];
    Patch oldest, flux_z;
    T increments;
  };

  // Red at z, black at z - 1 and red at z - 2 have the same places in their patches.
  template <int kParity> TV_INLINE void advance(Front& front, int z) const {
    Plane(&planes)[3] = front.planes;
    front.oldest = planes[2].change;
    planes[2] = planes[1], planes[1] = planes[0], planes[0] = front.next;
    front.next = loaded(z + 1);
    split(planes[0], front.next, z, front.flux_z);
    Base::template relax<0, kParity>(planes[0], {}, {}, z);
    Base::template relax<1, kParity>(planes[1], planes[2].change, planes[0].change, z - 1);
    front.increments +=
        Base::template relax<2, kParity>(planes[2], front.oldest, planes[1].change, z - 2);
    tile.store(buffers.e_out, value(), z - 2, planes[2].e);
  }

  TV_INLINE void march() const {
    // The flux and each sweep need one more plane behind them to be right, and the sweeps one ahead.
    const int first = larger(tile.first_plane - kCoarsening, 0);
    Front front = {loaded(first)};
    TV_ROLLED for (int z = first; z < tile.last_plane + 2; z += 2) {
      advance<0>(front, z);
      advance<1>(front, z + 1);
      // The planes before z are done. Do they end a cell of the coarse grid?
      if (!kHasCoarseGrid || !sums_increments || (z % kCoarsening && z < tile.depth)) continue;
      board.post({front.increments});  // a cell has the rows of two threads
      if (z > tile.first_plane) store_sum(z - 1, front.increments + board.read_or_zero(0, tile.below));
      front.increments = 0;
      board.take_back();
    }
  }
};

// Only the general variant reads `known`, `map` and `terms`.
template <class T, int kAxes, bool kIsotropic, bool kOneChannel, bool kGeneral, bool kAligned>
TV_INLINE void bregman_step(int step_index, const Tiling* __restrict__ tiling,
                            const int* __restrict__ images, const T* __restrict__ plans,
                            const double* __restrict__ weight,
                            const T* __restrict__ f, const T* __restrict__ known,
                            const T* __restrict__ map, const T* __restrict__ terms,
                            const T* __restrict__ lengths, const T* __restrict__ correction,
                            T* __restrict__ sums, const T* __restrict__ e_in,
                            const T* __restrict__ t_in, T* __restrict__ e_out,
                            T* __restrict__ t_out) {
  __shared__ typename Board<T>::Storage storage;
  Board<T> board(storage);
  typedef Tile<T, kAxes, kAligned> Place;
  const Place tile(*tiling, images);
  const auto plan = reinterpret_cast<const BregmanPlanOf<T>*>(plans)[tile.image];
  const BregmanStep<T> step(plan, step_index, T(weight[tile.image]));
  const auto term = kGeneral ? DataTerm<T>(terms + tile.image * kTermColumns) : DataTerm<T>{};
  const Buffers<T> buffers = {f, known, map, lengths, correction, e_in, t_in, sums, e_out, t_out};
  const TileStep<Place, kIsotropic, kOneChannel, kGeneral> work = {
      {tile, board, *tiling, step, term, !plan.is_linear()},
      buffers,
      plan.corrects_at(step_index - 1),
      plan.corrects_at(step_index)};
  if constexpr (kAxes == 3) work.march();
  else work.run_on_a_plane();
}
