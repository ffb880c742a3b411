// Sums that run in the lanes of the working type for a few packs, and then pass to float64.
#pragma once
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
  // After so many more terms have been added to each.
  TV_INLINE void take_back(const V (&lanes)[kMaxTotals], Index terms) {
    TV_UNROLL for (int k = 0; k < kMaxTotals; ++k) lanes_[k] = lanes[k];
    if ((terms_ += terms) >= kMostTerms) pass_on();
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
