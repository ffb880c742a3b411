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
  static constexpr Index kLanes = V::kCount, kPacksBetweenCounts = 32;

 public:
  // Writes the midpoint to the place of f in a spare record, and adds the row's part of the totals
  // of DualityGap or GeneralGap. Roots are slow to arrive, so they get short loops, which overlap.
  static TV_APART void measure(const SplitImage<T>& image, T weight, T owed, Index z, Index y,
                               const DualRows<T>& p, LaneTotals<T>& totals, T* spare) {
    const GapRow row(image, weight, owed, z, y, p, spare);
    // Nothing flows into the first column.
    for (Index c = 0; c < row.channels(); ++c) V(T(0)).store(row.along_x(c));
    const Index stretch = kLanes * std::max<Index>(kPacksBetweenCounts / row.channels(), 1);
    for (Index first = kLanes; first <= image.rows.half; first += stretch) {
      const Index end = std::min(first + stretch, image.rows.half + kLanes);
      V total[kMaxTotals];
      totals.lend(total);
      TV_UNROLL for (int parity = 0; parity < 2; ++parity)
        for (Index j = first; j < end; j += kLanes) {
          // A volume's rows come from memory, since a single stage fills the cache.
          if (kAxes == 3 && parity == 0) row.prefetch_next(image.rows.record, j);
          row.project(j, parity, total);
        }
      for (Index c = 0; c < row.channels(); ++c) {
        if (image.rows.is_general) row.compare_in_general(c, first, end, total);
        else row.compare(c, first, end, total);
      }
      totals.take_back(total, 2 * row.channels() * (end - first) / kLanes);
    }
  }

 private:
  TV_INLINE GapRow(const SplitImage<T>& image, T weight, T owed, Index z, Index y,
                   const DualRows<T>& p, T* spare)
      : first_(image, z, y, 0), over_h_(image.rows, 1), channels_(image.rows.channels),
        channel_size_(image.rows.channel_size), outer_(p.outer), middle_(p.middle), spare_(spare),
        map_(image.rows.is_general ? image.field(z, y, 0, image.rows.map_field()) : nullptr),
        term_(image.header().term), weight_(weight), owed_(owed) {}

  // The rows of the spare record. Until the midpoint, the first holds div p across the outer axes.
  TV_INLINE T* midpoint(Index c) const { return spare_ + c * channel_size_; }
  TV_INLINE T* along_x(Index c) const { return midpoint(c) + first_.pitch; }

  TV_INLINE void prefetch_next(Index record, Index j) const {
    for (Index c = 0; c < channels(); ++c)
      first_.template prefetch_next<false>(record + c * channel_size_, j);
  }

  // The slopes of u, and t.
  TV_INLINE void read(Index c, Index j, int parity, V (&slopes)[kAxes], V (&t)[kAxes]) const {
    const Row row(first_, c * channel_size_);
    row.jumps(j, parity, true, slopes);  // each pack is taken for the last, which spares a loop
    TV_UNROLL for (int axis = 0; axis < kAxes; ++axis) {
      const V scaled = V::load(row.dual(axis) + row.place(j, parity)) + slopes[axis];
      t[axis] = scaled * (owed_ * over_h_.along[axis]), slopes[axis] = over_h_(axis, slopes[axis]);
    }
  }

  // Finds p on one pack, and adds the totals that belong to the norms.
  TV_INLINE void project(Index j, int parity, V* total) const {
    const Index i = first_.place(j, parity);
    V w = weight_, half_over_w = T(0.5) / weight_;
    if (map_) w = w * V::load(map_ + i), half_over_w = half_over(w);
    V slopes[kAxes], t[kAxes], lengths[kNorms], steepness[kNorms], kept[kNorms];
    NormGap<V> gaps[kNorms];
    TV_UNROLL for (int norm = 0; norm < kNorms; ++norm) lengths[norm] = steepness[norm] = T(0);
    for (Index c = 0; c < channels(); ++c) {
      read(c, j, parity, slopes, t);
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
      if (kCoupled) read(c, j, parity, slopes, t);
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
    TV_UNROLL for (int norm = 0; norm < kNorms; ++norm) gaps[norm].add_to(total, half_over_w);
  }

  // Writes the midpoint of e and partner(place, f, e, div p), on some packs of one channel.
  template <class Partner>
  TV_INLINE void each_midpoint(Index c, Index first, Index end, Partner partner) const {
    const Row row(first_, c * channel_size_);
    for (Index j = first; j < end; j += kLanes) {
      const V even = V::load(along_x(c) + j + row.half), odd = V::load(along_x(c) + j);
      const V outflow[2] = {even - before_even(V::load(along_x(c) + j - kLanes), odd), odd - even};
      TV_UNROLL for (int parity = 0; parity < 2; ++parity) {
        const Index i = row.place(j, parity);
        const V divergence = V::load(midpoint(c) + i) + over_h_(kX, outflow[parity]);
        const V f = V::load(row.f + i), change = row.change(i);
        (f + T(0.5) * (change + partner(i, f, change, divergence))).store(midpoint(c) + i);
      }
    }
  }

  // Adds the totals that belong to the data term.
  TV_INLINE void compare(Index c, Index first, Index end, V* total) const {
    each_midpoint(c, first, end, [&](Index, V f, V change, V divergence) TV_INLINE_LAMBDA {
      add_fidelity(total, f, change, divergence);
      return divergence;
    });
  }

  TV_INLINE void compare_in_general(Index c, Index first, Index end, V* total) const {
    const DataTerm<T> term(term_);
    const T* const known = first_.dual(kAxes) + c * channel_size_;  // it follows the dual variable
    each_midpoint(c, first, end, [&](Index i, V f, V change, V divergence) TV_INLINE_LAMBDA {
      return add_fidelity(total, term, f, change, divergence, V::load(known + i));
    });
  }

  TV_INLINE Index channels() const { return kCoupled ? channels_ : 1; }

  const Row first_;
  const AxisFactors<T, kAxes, false> over_h_;
  const Index channels_, channel_size_;
  T *const outer_, *const middle_, *const spare_;
  const T *const map_, *const term_;
  const T weight_, owed_;
};

}  // namespace
