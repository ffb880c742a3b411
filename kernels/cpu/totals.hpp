// Passing an operation's totals from the lanes of the working type to float64.
#pragma once
#include <limits>

#include "math/site.cuh"

// Lanes accumulate in the working type over at most this many pixels.
constexpr Index kRunLength = 1024;

constexpr double no_total(bool maxima) {
  return maxima ? -std::numeric_limits<double>::infinity() : 0;
}

constexpr double merged(bool maxima, double total, double term) {
  return maxima ? (total < term ? term : total) : total + term;
}

template <class T, class Op, class S> TV_INLINE void begin_run(S& at) {
  for (int k = 0; k < Op::kTotals; ++k) at.total[k] = T(no_total(Op::kMaxima));
}

template <class T, class Op, class S>
TV_INLINE void end_run([[maybe_unused]] const S& at, [[maybe_unused]] double* totals) {
  typedef Lanes<typename S::Value> L;
  TV_UNROLL for (int k = 0; k < Op::kTotals; ++k) {
    T lanes[L::kCount];
    L::store(lanes, at.total[k]);
    double run = no_total(Op::kMaxima);
    for (const T lane : lanes) run = merged(Op::kMaxima, run, lane);
    totals[k] = merged(Op::kMaxima, totals[k], run);
  }
}
