// A run of split Bregman steps and its duality gap, for 2-D images that each fit in one block.
//
// The state stays in registers from the first step to the last, and there is no halo. The block's
// threads are the coarse grid, so they solve for its correction among themselves.
#include "cuda/launch.cu"
#include "cuda/stages.cuh"

// The solution of SolveCoarse, from this thread's sum. It is left on the board, in slot 0.
template <class T>
TV_INLINE void solve_coarse(const Tile<T, 2, false>& tile, Board<T>& board, const CoarseSolver<T>& solver,
                            T sum) {
  const auto times_matrix = [&](T here) {
    board.post({here});
    const auto at = [&](int offset) { return offset ? board.read(0, offset) : here; };
    return here + solver.coupling(1, at(tile.above), here, at(tile.below)) +
           solver.coupling(2, at(tile.left), here, at(tile.right));
  };
  const T between = solver.third * times_matrix(sum) - solver.second * sum;
  board.post({times_matrix(between) + solver.first * sum});
}

// `totals` gets those of DualityGap, in the order of `images`.
template <class T, bool kIsotropic, bool kOneChannel>
TV_INLINE void bregman_resident(const Tiling* __restrict__ tiling, const int* __restrict__ images,
                                const T* __restrict__ plans,
                                const double* __restrict__ weight, const T* __restrict__ f, T* e,
                                T* t, double* totals) {
  typedef Stages<Tile<T, 2, false>, kIsotropic, kOneChannel, false> Work;
  __shared__ typename Board<T>::Storage storage;
  Board<T> board(storage);
  const Tile<T, 2, false> tile(*tiling, images);
  const auto& plan = reinterpret_cast<const BregmanPlanOf<T>*>(plans)[tile.image];
  const Index channels = tiling->grid.channels, value = tile.image * channels + tile.channel;
  const auto face = [&](int axis) { return (2 * tile.image + axis - 1) * channels + tile.channel; };

  typename Work::Plane plane = {tile.load(f, value, 0), tile.load(e, value, 0)};
  typename Work::Faces dual;
  typename Work::Patch unused;
  TV_UNROLL for (int axis = 1; axis < 3; ++axis) dual.along[axis] = tile.load(t, face(axis), 0);
  Work work = {tile, board, *tiling, {}, {}, false};
  TV_ROLLED for (int index = 0; index < plan.steps; ++index) {
    work.step = BregmanStep<T>(plan, index, T(weight[tile.image]));
    const auto rho_du = work.form_rho_du(plane, plane, 0);
    Work::update_duals(dual, rho_du, work.step.owed);
    work.split(plane, dual, rho_du, work.squared_lengths(dual), unused, unused);
    const T increments = work.relax_alone(plane);
    if (!plan.corrects_at(index)) continue;
    solve_coarse(tile, board, CoarseSolver<T>(tiling->grid, work.step.rho), increments);
    const int own_cell = tile.y / kCoarsening * tiling->across + int(tile.x) / kCoarsening;
    work.correct(&board.read(0, -own_cell), 0, plane.e);
  }
  Work::update_duals(dual, work.form_rho_du(plane, plane, 0), T(kOverRelaxation));
  tile.store(e, value, 0, plane.e);
  TV_UNROLL for (int axis = 1; axis < 3; ++axis) tile.store(t, face(axis), 0, dual.along[axis]);

  __syncthreads();  // the gap reads what the other threads have just stored, from the cache
  double* const own_totals = totals + Index(blockIdx.x) * DualityGap<T>::kTotals;
  visit_pixels<T, DualityGap<T>, 2, kOneChannel>(tiling->grid, tile.image, 0, 1, true, own_totals, f,
                                                 e, t, weight, int(kIsotropic));
}
