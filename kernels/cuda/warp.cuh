// Totals over a warp and over a block, in a fixed order, so they have the same bits on every run.
#pragma once
#include "math/scalar.cuh"

constexpr int kWarpSize = 32, kMostThreads = 256;

template <bool kMaxima> TV_INLINE double identity() {
  return kMaxima ? -1.7976931348623157e308 : 0.0;
}

template <bool kMaxima> TV_INLINE double merge(double a, double b) {
  return kMaxima ? larger(a, b) : a + b;
}

// Lane 0 gets the result.
template <bool kMaxima> TV_INLINE double over_warp(double x) {
  TV_UNROLL for (int distance = kWarpSize / 2; distance > 0; distance /= 2)
    x = merge<kMaxima>(x, __shfl_down_sync(0xffffffffu, x, distance));
  return x;
}

// blockDim.x is a multiple of 32.
template <bool kMaxima, int kCount>
TV_INLINE void store_block_totals(const double (&of_thread)[kCount], double* totals) {
  __shared__ double of_warp[kMostThreads / kWarpSize][kCount];
  TV_UNROLL for (int k = 0; k < kCount; ++k) {
    const double sum = over_warp<kMaxima>(of_thread[k]);
    if (threadIdx.x % kWarpSize == 0) of_warp[threadIdx.x / kWarpSize][k] = sum;
  }
  __syncthreads();
  if (threadIdx.x >= kCount) return;
  double sum = of_warp[0][threadIdx.x];
  TV_ROLLED for (unsigned warp = 1; warp < blockDim.x / kWarpSize; ++warp)
    sum = merge<kMaxima>(sum, of_warp[warp][threadIdx.x]);
  totals[threadIdx.x] = sum;
}

// Splits n into n / divisor and the remainder. GPUs emulate 64-bit division, slowly.
TV_INLINE Index take_remainder(Index& n, Index divisor) {
  const Index whole = n;
  n = (whole | divisor) >> 32 ? whole / divisor : unsigned(whole) / unsigned(divisor);
  return whole - n * divisor;
}
