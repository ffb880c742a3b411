// The duality gap and the image that it vouches for, on one row of a state that is fine or rough.
//
// Both project the dual variable afresh with exact roots, so a step's rounding is not trusted.
#pragma once
#include <algorithm>

#include "lane_totals.hpp"
#include "row_jumps.hpp"

namespace {

// For each channel, a row of p across each outer axis, which comes from the row before and goes on
// to the next.
template <class T> struct DualRows {
  T *outer, *middle;
};

template <class T, int kAxes, bool kIsotropic, bool kCoupled, bool kHoldsU> class GapRow {
  typedef Pack<T> V;
  typedef RowJumps<T, kAxes, kHoldsU> Row;
  static constexpr int kX = kAxes - 1, kNorms = kIsotropic ? 1 : kAxes;
  static constexpr Index kLanes = V::kCount;

 public:
  // Writes the midpoint to the place of f in a spare record, and adds the row's part of the totals
  // of DualityGap. Roots are slow to arrive, so they have short loops of their own, which overlap.
  static TV_APART void measure(const SplitImage<T>& image, T weight, T owed, Index z, Index y,
                               const DualRows<T>& p, LaneTotals<T>& totals, T* spare) {
    const GapRow row(image, weight, owed, z, y, p, spare);
    const Index half = image.rows.half;
    TV_UNROLL for (int parity = 0; parity < 2; ++parity) {
      totals.sum_over(kLanes, half, 1, [&](Index j, V* total) TV_INLINE_LAMBDA {
        row.project(j, parity, false, total);
      });
      totals.sum_over(half, half + kLanes, 1, [&](Index j, V* total) TV_INLINE_LAMBDA {
        row.project(j, parity, true, total);
      });
    }
    for (Index c = 0; c < row.channels_; ++c) {
      V(T(0)).store(row.along_x(c));  // nothing flows into the first column
      totals.sum_over(kLanes, half + kLanes, 2, [&](Index j, V* total) TV_INLINE_LAMBDA {
        row.compare(c, j, 0, total), row.compare(c, j, 1, total);
      });
    }
  }

 private:
  TV_INLINE GapRow(const SplitImage<T>& image, T weight, T owed, Index z, Index y,
                   const DualRows<T>& p, T* spare)
      : first_(image, z, y, 0), over_h_(image.rows, 1),
        channels_(kCoupled ? image.rows.channels : 1), channel_size_(image.rows.channel_size),
        outer_(p.outer), middle_(p.middle), spare_(spare), weight_(weight), owed_(owed) {}

  // The rows of the spare record: first the divergence of p across the outer axes, and p along x.
  TV_INLINE T* midpoint(Index c) const { return spare_ + c * channel_size_; }
  TV_INLINE T* along_x(Index c) const { return midpoint(c) + first_.pitch; }

  // The slopes of u, and t.
  TV_INLINE void read(Index c, Index j, int parity, bool is_last, V (&slopes)[kAxes],
                      V (&t)[kAxes]) const {
    const Row row(first_, c * channel_size_);
    row.jumps(j, parity, is_last, slopes);
    TV_UNROLL for (int axis = 0; axis < kAxes; ++axis) {
      const V scaled = V::load(row.dual(axis) + row.place(j, parity)) + slopes[axis];
      t[axis] = scaled * (owed_ * over_h_.along[axis]), slopes[axis] = over_h_(axis, slopes[axis]);
    }
  }

  // Finds p on one pack, and adds the totals that belong to the norms.
  TV_INLINE void project(Index j, int parity, bool is_last, V* total) const {
    const V w = weight_;
    const Index i = first_.place(j, parity);
    V slopes[kAxes], t[kAxes], lengths[kNorms], steepness[kNorms], kept[kNorms];
    NormGap<V> gaps[kNorms];
    TV_UNROLL for (int norm = 0; norm < kNorms; ++norm) lengths[norm] = steepness[norm] = T(0);
    for (Index c = 0; c < channels(); ++c) {
      read(c, j, parity, is_last, slopes, t);
      TV_UNROLL for (int axis = 0; axis < kAxes; ++axis) {
        lengths[axis % kNorms] += square(t[axis]);
        steepness[axis % kNorms] += square(slopes[axis]);
      }
    }
    TV_UNROLL for (int norm = 0; norm < kNorms; ++norm) {
      kept[norm] = shrinkage(lengths[norm], w);
      gaps[norm] = NormGap<V>(w, steepness[norm], lengths[norm]);
    }

    for (Index c = 0; c < channels(); ++c) {
      if (kCoupled) read(c, j, parity, is_last, slopes, t);
      V dual[kAxes];
      TV_UNROLL for (int axis = 0; axis < kAxes; ++axis) {
        dual[axis] = kept[axis % kNorms] * t[axis];
        gaps[axis % kNorms].add(slopes[axis], dual[axis]);
      }
      const Index own = c * first_.pitch + i;
      V divergence = over_h_(0, dual[0] - V::load(outer_ + own));
      dual[0].store(outer_ + own);
      if (kAxes == 3) {
        divergence += over_h_(1, dual[1] - V::load(middle_ + own));
        dual[1].store(middle_ + own);
      }
      divergence.store(midpoint(c) + i), dual[kX].store(along_x(c) + i);
    }
    TV_UNROLL for (int norm = 0; norm < kNorms; ++norm) gaps[norm].add_to(total, T(0.5) / weight_);
  }

  // Sets e against div p on one pack, and writes their midpoint.
  TV_INLINE void compare(Index c, Index j, int parity, V* total) const {
    const Row row(first_, c * channel_size_);
    const Index i = row.place(j, parity), left = parity ? j + row.half : j - 1;
    const V outflow = V::load(along_x(c) + i) - V::load(along_x(c) + left);
    const V divergence = V::load(midpoint(c) + i) + over_h_(kX, outflow);
    const V f = V::load(row.f + i), change = row.change(i);
    add_fidelity(total, f, change, divergence);
    (f + T(0.5) * (change + divergence)).store(midpoint(c) + i);
  }

  TV_INLINE Index channels() const { return kCoupled ? channels_ : 1; }

  const Row first_;
  const AxisFactors<T, kAxes, false> over_h_;
  const Index channels_, channel_size_;
  T *const outer_, *const middle_, *const spare_;
  const T weight_, owed_;
};

}  // namespace
