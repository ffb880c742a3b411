// The duality gap and the image that it vouches for, on one row of a state that is fine or rough.
//
// Both project the dual variable afresh with exact roots, so a step's rounding is not trusted.
#pragma once
#include "row_jumps.hpp"
#include "lane_totals.hpp"

namespace {

// For each channel, a row of p across each outer axis, which comes from the row before and goes on
// to the next, and a pack of it along x.
template <class T> struct DualRows {
  T *outer, *middle, *last_odd;
};

template <class T, int kAxes, bool kIsotropic, bool kCoupled, bool kHoldsU> struct GapRows {
  typedef Pack<T> V;
  typedef RowJumps<T, kAxes, kHoldsU> Row;
  static constexpr int kX = kAxes - 1, kNorms = kIsotropic ? 1 : kAxes;
  static constexpr Index kLanes = V::kCount;

  // Writes the midpoint to the place of f in a spare record.
  static TV_APART void midpoint(const SplitImage<T>& image, T weight, T owed, Index z, Index y,
                                const DualRows<T>& p, T* out) {
    along_the_row<false>(image, weight, owed, z, y, p, nullptr, out);
  }

  // The same, and adds the row's part of the totals of DualityGap.
  static TV_APART void measure(const SplitImage<T>& image, T weight, T owed, Index z, Index y,
                               const DualRows<T>& p, LaneTotals<T>& totals, T* out) {
    along_the_row<true>(image, weight, owed, z, y, p, &totals, out);
  }

 private:
  template <bool kMeasures>
  static TV_INLINE void along_the_row(const SplitImage<T>& image, T weight, T owed, Index z,
                                      Index y, const DualRows<T> p, LaneTotals<T>* totals, T* out) {
    const Row first(image, z, y, 0);
    const AxisFactors<T, kAxes, false> over_h(image.rows, 1);
    const Index channels = kCoupled ? image.rows.channels : 1, pitch = first.pitch;
    const Index channel_size = image.rows.channel_size;
    const V w = weight, half_over_w = T(0.5) / weight;
    V total[kMaxTotals];
    if (kMeasures) totals->lend(total);
    for (Index c = 0; c < channels; ++c) V(T(0)).store(p.last_odd + c * kLanes);

    // The slopes of u, and t.
    const auto read = [&](const Row& row, Index j, int parity, bool is_last, V(&slopes)[kAxes],
                          V(&t)[kAxes]) TV_INLINE_LAMBDA {
      row.jumps(j, parity, is_last, slopes);
      TV_UNROLL for (int axis = 0; axis < kAxes; ++axis) {
        const V scaled = V::load(row.dual(axis) + row.place(j, parity)) + slopes[axis];
        t[axis] = scaled * (owed * over_h.along[axis]), slopes[axis] = over_h(axis, slopes[axis]);
      }
    };

    each_pack<T>(first.half, [&](Index j, auto is_last) TV_INLINE_LAMBDA {
      V slopes[2][kAxes], t[2][kAxes], kept[2][kNorms];
      NormGap<V> gaps[2][kNorms];
      TV_UNROLL for (int parity = 0; parity < 2; ++parity) {
        V lengths[kNorms], steepness[kNorms];
        TV_UNROLL for (int norm = 0; norm < kNorms; ++norm) lengths[norm] = steepness[norm] = T(0);
        for (Index c = 0; c < channels; ++c) {
          read(first.moved(c * channel_size), j, parity, is_last, slopes[parity], t[parity]);
          TV_UNROLL for (int axis = 0; axis < kAxes; ++axis) {
            lengths[axis % kNorms] += square(t[parity][axis]);
            steepness[axis % kNorms] += square(slopes[parity][axis]);
          }
        }
        TV_UNROLL for (int norm = 0; norm < kNorms; ++norm) {
          kept[parity][norm] = shrinkage(lengths[norm], w);
          if (kMeasures) gaps[parity][norm] = NormGap<V>(w, steepness[norm], lengths[norm]);
        }
      }

      for (Index c = 0; c < channels; ++c) {
        const Row row = first.moved(c * channel_size);
        V divergence[2], along_x[2];
        TV_UNROLL for (int parity = 0; parity < 2; ++parity) {
          if (kCoupled) read(row, j, parity, is_last, slopes[parity], t[parity]);
          const Index i = c * pitch + row.place(j, parity);
          V dual[kAxes];
          TV_UNROLL for (int axis = 0; axis < kAxes; ++axis) {
            dual[axis] = kept[parity][axis % kNorms] * t[parity][axis];
            if (kMeasures) gaps[parity][axis % kNorms].add(slopes[parity][axis], dual[axis]);
          }
          divergence[parity] = over_h(0, dual[0] - V::load(p.outer + i));
          dual[0].store(p.outer + i);
          if (kAxes == 3) {
            divergence[parity] += over_h(1, dual[1] - V::load(p.middle + i));
            dual[1].store(p.middle + i);
          }
          along_x[parity] = dual[kX];
        }
        T* const last_odd = p.last_odd + c * kLanes;
        divergence[0] += over_h(kX, along_x[0] - before_even(V::load(last_odd), along_x[1]));
        divergence[1] += over_h(kX, along_x[1] - along_x[0]);
        along_x[1].store(last_odd);
        TV_UNROLL for (int parity = 0; parity < 2; ++parity) {
          const Index i = row.place(j, parity);
          const V f = V::load(row.f + i), change = row.change(i);
          if (kMeasures) add_fidelity(total, f, change, divergence[parity]);
          (f + T(0.5) * (change + divergence[parity])).store(out + c * channel_size + i);
        }
      }

      if (!kMeasures) return;
      TV_UNROLL for (int k = 0; k < 2 * kNorms; ++k) gaps[k % 2][k / 2].add_to(total, half_over_w);
      totals->count(total, 2 * channels);
    });
    if (kMeasures) totals->take_back(total);
  }
};

}  // namespace
