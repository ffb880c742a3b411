// The generic launcher for the operations of kernels/math, and the two stages of their totals.
//
// The grid is one-dimensional, because its y and z stop at 65,535: block b serves image
// b / blocks_per_image. Totals use no atomics, so they have the same bits on every run.
#include "math/operations.cuh"

constexpr int kWarpSize = 32, kMostThreads = 256;

__device__ __forceinline__ double identity(bool maxima) {
  return maxima ? -1.7976931348623157e308 : 0.0;
}

__device__ __forceinline__ double merge(bool maxima, double a, double b) {
  return maxima ? larger(a, b) : a + b;
}

// Lane 0 gets the result.
__device__ __forceinline__ double over_warp(bool maxima, double x) {
  TV_UNROLL for (int distance = kWarpSize / 2; distance > 0; distance /= 2)
    x = merge(maxima, x, __shfl_down_sync(0xffffffffu, x, distance));
  return x;
}

// Splits n into n / divisor and the remainder. GPUs emulate 64-bit division, slowly.
__device__ __forceinline__ Index take_remainder(Index& n, Index divisor) {
  const Index whole = n;
  n = (whole | divisor) >> 32 ? whole / divisor : unsigned(whole) / unsigned(divisor);
  return whole - n * divisor;
}

// blockDim.x is a multiple of 32. `partial` has kTotals entries per block.
template <class T, class Op, class... Arguments>
__global__ void __launch_bounds__(kMostThreads, 2)
    for_each_pixel(Grid grid, int blocks_per_image, int masked, const unsigned char* active,
                   double* partial, Arguments... arguments) {
  constexpr int kSlots = Op::kTotals ? Op::kTotals : 1;
  const Index image = blockIdx.x / blocks_per_image, block = blockIdx.x % blocks_per_image;
  const Index width = grid.end[2] - grid.begin[2], height = grid.end[1] - grid.begin[1];
  const Index count = masked && !active[image] ? 0 : (grid.end[0] - grid.begin[0]) * height * width;

  double total[kSlots];
  TV_UNROLL for (int k = 0; k < kSlots; ++k) total[k] = identity(Op::kMaxima);
  // Consecutive threads take consecutive pixels, so their accesses coalesce.
  for (Index i = block * blockDim.x + threadIdx.x; i < count;
       i += Index(blocks_per_image) * blockDim.x) {
    Index z = i;
    const Index x = take_remainder(z, width), y = take_remainder(z, height);
    Site<T, T> at(grid, image, grid.begin[0] + z, grid.begin[1] + y, grid.begin[2] + x);
    TV_UNROLL for (int k = 0; k < kSlots; ++k) at.total[k] = Op::kMaxima ? T(total[k]) : T(0);
    Op::apply(at, arguments...);
    if constexpr (Op::kTotals > 0) {
      TV_UNROLL for (int k = 0; k < kSlots; ++k)
        total[k] = merge(Op::kMaxima, total[k], at.total[k]);
    }
  }

  if constexpr (Op::kTotals > 0) {
    __shared__ double of_warp[kMostThreads / kWarpSize][kSlots];
    TV_UNROLL for (int k = 0; k < kSlots; ++k) {
      const double sum = over_warp(Op::kMaxima, total[k]);
      if (threadIdx.x % kWarpSize == 0) of_warp[threadIdx.x / kWarpSize][k] = sum;
    }
    __syncthreads();
    if (threadIdx.x < kSlots) {
      double sum = of_warp[0][threadIdx.x];
      for (unsigned warp = 1; warp < blockDim.x / kWarpSize; ++warp)
        sum = merge(Op::kMaxima, sum, of_warp[warp][threadIdx.x]);
      partial[Index(blockIdx.x) * kSlots + threadIdx.x] = sum;
    }
  }
}

// One warp per image merges its blocks' totals, in a fixed order.
template <bool kMaxima>
__global__ void merge_totals(const double* partial, int blocks_per_image, int count,
                             double* totals) {
  const double* const mine = partial + Index(blockIdx.x) * blocks_per_image * count;
  for (int k = 0; k < count; ++k) {
    double sum = identity(kMaxima);
    for (int block = threadIdx.x; block < blocks_per_image; block += kWarpSize)
      sum = merge(kMaxima, sum, mine[block * count + k]);
    sum = over_warp(kMaxima, sum);
    if (threadIdx.x == 0) totals[Index(blockIdx.x) * count + k] = sum;
  }
}
