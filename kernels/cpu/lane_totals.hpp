// Sums that run in the lanes of the working type for a few packs, and then pass to float64.
#pragma once
#include <algorithm>

#include "pack.hpp"
#include "math/site.cuh"

namespace {

template <class T> class LaneTotals {
  typedef Pack<T> V;
  // So few terms keep the rounding of a lane's sum far inside the margin that the bound allows.
  static constexpr Index kMostTerms = 256;

 public:
  LaneTotals() {
    for (V& lanes : lanes_) lanes = T(0);
  }

  // A loop borrows the lanes, so that they can stay in registers.
  TV_INLINE void lend(V (&lanes)[kMaxTotals]) const {
    TV_UNROLL for (int k = 0; k < kMaxTotals; ++k) lanes[k] = lanes_[k];
  }
  TV_INLINE void take_back(const V (&lanes)[kMaxTotals]) {
    TV_UNROLL for (int k = 0; k < kMaxTotals; ++k) lanes_[k] = lanes[k];
  }

  // After so many more terms have been added to the borrowed lanes.
  TV_INLINE void count(V (&lanes)[kMaxTotals], Index terms) {
    if ((terms_ += terms) < kMostTerms) return;
    take_back(lanes), pass_on(), lend(lanes);
  }

  // Calls body(j, lanes) for the packs from `first` to `end`, and each adds so many terms to a total.
  // A call inside that loop would cost it its registers, so terms are counted after a stretch of it.
  template <class Body> TV_INLINE void sum_over(Index first, Index end, Index terms, Body body) {
    constexpr Index kStretch = 32 * V::kCount;
    for (Index start = first; start < end; start += kStretch) {
      const Index stop = std::min(start + kStretch, end);
      V lanes[kMaxTotals];
      lend(lanes);
      for (Index j = start; j < stop; j += V::kCount) body(j, lanes);
      take_back(lanes);
      if ((terms_ += terms * (stop - start) / V::kCount) >= kMostTerms) pass_on();
    }
  }

  void write(double* totals) {
    pass_on();
    for (int k = 0; k < kMaxTotals; ++k) totals[k] = sums_[k];
  }

 private:
  TV_APART void pass_on() {
    for (int k = 0; k < kMaxTotals; ++k) {
      for (int i = 0; i < V::kCount; ++i) sums_[k] += lanes_[k].lane[i];
      lanes_[k] = T(0);
    }
    terms_ = 0;
  }

  V lanes_[kMaxTotals];
  double sums_[kMaxTotals] = {};
  Index terms_ = 0;
};

}  // namespace
