// The threads that share one serial job: a warp on a GPU, and a single thread on the CPU.
//
// An operation that uses a team has kTeam pixels along x for each job. All of them must reach each
// of its totals, which every one of them then has, with the same bits.
#pragma once
#include "scalar.cuh"

#if defined(__CUDA_ARCH__)
constexpr int kTeamRows = 2, kTeamColumns = 16;
#else
constexpr int kTeamRows = 1, kTeamColumns = 1;
#endif
constexpr int kTeam = kTeamRows * kTeamColumns;

template <class T, class Merge> TV_INLINE T over_team(T x, [[maybe_unused]] Merge merge) {
#if defined(__CUDA_ARCH__)
  TV_UNROLL for (int bit = kTeam / 2; bit > 0; bit /= 2)
    x = merge(x, T(__shfl_xor_sync(0xffffffffu, x, bit)));
#endif
  return x;
}

template <class T> TV_INLINE T team_sum(T x) {
  return over_team(x, [](T a, T b) { return a + b; });
}

template <class T> TV_INLINE T team_maximum(T x) {
  return over_team(x, [](T a, T b) { return larger(a, b); });
}
