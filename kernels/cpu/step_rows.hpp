// The parts of a split Bregman step, each on one row, in the terms of ScaledStep.
//
// The linear solve is for the change in u. It starts from 0, so the first red sweep only takes the
// residual, which `split` writes for both colours.
#pragma once
#include "row_jumps.hpp"
#include "wavefront.hpp"
#include "math/bregman.cuh"

namespace {

// How a step rounds, and whether it may take all spacings to be 1.
enum class Mode { kFine, kRough, kRoughAndEven };

// The rows of scratch that `split` uses. Each flux row brings the fluxes from the row before, and
// takes this row's on.
template <class T> struct SplitScratch {
  T *change, *outer_flux, *middle_flux;
  // Of coupled channels: a row for each norm from `note_kept`.
  const T* kept;
  // The data's weights and the weight map, or null for the plain data term.
  const T *known, *map;
};

// What a sweep of one row reads and writes. Rows of changes hold zeros outside the image.
template <class T> struct SweptRow {
  T* own;
  const T *before, *after, *above, *below;
  T* iterate;
  // The half row in which the last sweep's increments are summed, or null.
  T* running;
  // Each pixel's inverse diagonal, and 0 in the padding.
  const T* gains;
};

template <class T, int kAxes, Mode kMode> class Sweeps {
  typedef Pack<T> V;
  static constexpr Index kLanes = V::kCount;

 public:
  TV_INLINE Sweeps(const SplitImage<T>& image, T gain)
      : over_h2_(image.rows, 2), half_(image.rows.half), gain_(gain) {}

  template <bool kIsLast> TV_INLINE void on_row(const SweptRow<T>& row, int parity) const {
    const HalfRow half = half_of(row, parity);
    with_flag(kIsLast && row.running, [&](auto sums) TV_INLINE_LAMBDA {
      for (Index j = 0; j < half_; j += kLanes) {
        const Column column = {V::load(half.before + j), V::load(half.own + j),
                               V::load(half.after + j)};
        on_pack<kIsLast, sums()>(half, j, column, V::load(half.gains + j));
      }
    });
  }

  // In an image, the black sweep of a row and the last red sweep of the one before are on the same
  // columns, so they share a loop. Loads limit it, so the gains between the borders are constants.
  TV_INLINE void on_two_rows(const SweptRow<T>& black_row, const SweptRow<T>& red_row,
                             int parity) const {
    const HalfRow black = half_of(black_row, parity), red = half_of(red_row, parity);
    with_flag(red.running, [&](auto sums) TV_INLINE_LAMBDA {
      const auto both = [&](Index j, V black_gain, V red_gain) TV_INLINE_LAMBDA {
        const V of_red = V::load(red.own + j);
        const Column column = {of_red, V::load(black.own + j), V::load(black.after + j)};
        const V of_black = on_pack<false>(black, j, column, black_gain);
        on_pack<true, decltype(sums)::value>(red, j, {V::load(red.before + j), of_red, of_black},
                                             red_gain);
      };
      const Index last = half_ - kLanes;
      both(0, V::load(black.gains), V::load(red.gains));
      if (last == 0) return;
      const V black_gain = black.gains[kLanes], red_gain = red.gains[kLanes];
      for (Index j = kLanes; j < last; j += kLanes) both(j, black_gain, red_gain);
      both(last, V::load(black.gains + last), V::load(red.gains + last));
    });
  }

  // Sweep 0, 1 or 2 with the prox of a data term. The first only guesses at the changes, which are
  // here in the units of u. `side` is what `split` wrote, and `known` the row's weights.
  template <int kSweep>
  TV_INLINE void with_prox(const SweptRow<T>& row, int parity, const DataTerm<T> term,
                           T inverse_rho, const T* inverse_degrees, const T* side, const T* f,
                           const T* known) const {
    constexpr bool kHoldsU = kMode != Mode::kFine;
    const V zero = T(0);
    const HalfRow half = half_of(row, parity);
    for (Index j = 0, i = half.own - row.own; j < half_; j += kLanes, i += kLanes) {
      V sum = V::load(side + i);
      if (kSweep > 0) sum += around(half, j, V::load(half.before + j), V::load(half.after + j));
      const V old = V::load(half.iterate + j), data = V::load(f + i);
      const V share = V::load(inverse_degrees + i), change = kHoldsU ? old - data : old;
      const V free =
          term.proximal(change + sum * share, share * inverse_rho * V::load(known + i), data);
      const V bounded =
          kHoldsU ? clamped<V>(data + free, term.low, term.high) : term.bounded(free, data);
      const V next = if_less(zero, share, bounded, zero);  // padding stays 0
      if (kSweep < 2) (next - old).store(half.own + j);
      if (kSweep > 0) next.store(half.iterate + j);
    }
  }

 private:
  // The even (0) or the odd (1) columns of a row, from the first on. `left` has those before them.
  struct HalfRow : SweptRow<T> {
    const T* left;
  };

  TV_INLINE HalfRow half_of(const SweptRow<T>& row, int parity) const {
    const Index i = parity ? kLanes : kLanes + half_, across = kAxes == 3 ? i : 0;
    return {{row.own + i, row.before + i, row.after + i, row.above + across, row.below + across,
             row.iterate + i, row.running, row.gains + i},
            row.own + (parity ? kLanes + half_ : kLanes - 1)};
  }

  // The sum of the adjoining changes over h^2.
  TV_INLINE V around(const HalfRow& row, Index j, V before, V after) const {
    V sum = over_h2_(kAxes - 1, V::load(row.left + j) + V::load(row.left + j + 1));
    if (kAxes == 3) sum += over_h2_(1, V::load(row.above + j) + V::load(row.below + j));
    return sum + over_h2_(0, before + after);
  }

  // The changes of one pack, and of those beside it along the outer axis.
  struct Column {
    V before, own, after;
  };

  // Gauss-Seidel on one pack. The last sweep's changes are not kept, since the row after still needs
  // those of the first.
  template <bool kIsLast, bool kSums = false>
  TV_INLINE V on_pack(const HalfRow& row, Index j, const Column& column, V gain) const {
    const V sum = around(row, j, column.before, column.after);
    const V relaxed = column.own + sum * gain;
    if (!kIsLast) relaxed.store(row.own + j);
    (V::load(row.iterate + j) + relaxed * gain_).store(row.iterate + j);
    if (kSums) (V::load(row.running + j) + sum * gain).store(row.running + j);
    return relaxed;
  }

  const AxisFactors<T, kAxes, kMode == Mode::kRoughAndEven> over_h2_;
  const Index half_;
  const V gain_;
};

// With kCoupled, the norms are over several channels.
template <class T, int kAxes, bool kIsotropic, bool kCoupled, Mode kMode> struct Splits {
  typedef Pack<T> V;
  typedef RowJumps<T, kAxes, kMode != Mode::kFine> Row;
  typedef AxisFactors<T, kAxes, kMode == Mode::kRoughAndEven> Factors;
  static constexpr int kX = kAxes - 1, kNorms = kIsotropic ? 1 : kAxes;

  // Writes a row of q for each norm.
  static TV_APART void note_kept(const SplitImage<T>& image, T most_kept, Index z, Index y,
                                 T* out) {
    const Row first(image, z, y, 0);
    const Factors over_h2(image.rows, 2);
    const Index channels = image.rows.channels, channel_size = image.rows.channel_size;
    const T* const map =
        image.rows.is_general ? image.field(z, y, 0, image.rows.map_field()) : nullptr;
    each_pack<T>(first.half, [&](Index j, auto is_last) TV_INLINE_LAMBDA {
      V lengths[2][kNorms];
      TV_UNROLL for (int k = 0; k < 2 * kNorms; ++k) lengths[k % 2][k / 2] = T(0);
      for (Index c = 0; c < channels; ++c) {
        const Row row(first, c * channel_size);
        TV_UNROLL for (int parity = 0; parity < 2; ++parity) {
          V jumps[kAxes];
          row.jumps(j, parity, is_last, jumps);
          TV_UNROLL for (int axis = 0; axis < kAxes; ++axis) {
            const V dual = V::load(row.dual(axis) + row.place(j, parity)) + jumps[axis];
            lengths[parity][axis % kNorms] += over_h2(axis, dual) * dual;
          }
        }
      }
      TV_UNROLL for (int k = 0; k < 2 * kNorms; ++k) {
        const Index i = first.place(j, k % 2);
        kept_of(lengths[k % 2][k / 2], map, i, most_kept).store(out + k / 2 * first.pitch + i);
      }
    });
  }

  // Writes the residuals of `kCount` channels from `first` on to `change`, and leaves in the dual
  // variable what carries over. A coupled channel that comes alone needs `note_kept` before it.
  template <int kCount, bool kIsGeneral, bool kPrefetches>
  static TV_INLINE void split(const SplitImage<T>& image, const ScaledStep<T>& step, Index z,
                              Index y, Index first, const SplitScratch<T>& scratch,
                              Index rows_ahead) {
    const Row top(image, z, y, first);
    const Factors over_h2(image.rows, 2);
    const Index ahead = rows_ahead * image.rows.record, channel_size = image.rows.channel_size;
    const T* const map = kIsGeneral ? scratch.map : nullptr;
    // In a volume a turn also updates the three slabs before its second, which have left the cache.
    const Index to_earlier = z % kSlabsPerTurn == 1 ? 0 : 3 * image.rows.slab;
    V last_odd_flux[kCount];
    TV_UNROLL for (int c = 0; c < kCount; ++c) last_odd_flux[c] = T(0);

    each_pack<T>(top.half, [&](Index j, auto is_last) TV_INLINE_LAMBDA {
      if (kAxes == 3) Row::prefetch_packs(top.iterate, ahead - to_earlier, j);
      V jumps[2][kCount][kAxes], changes[2][kCount], odd_flux[kCount], odd_residual[kCount];
      const auto read = [&](int parity) TV_INLINE_LAMBDA {
        TV_UNROLL for (int c = 0; c < kCount; ++c) {
          const Row row(top, c * channel_size);
          if (kPrefetches && parity) row.template prefetch_next<kIsGeneral>(ahead, j);
          row.jumps(j, parity, is_last, jumps[parity][c]);
          changes[parity][c] = row.change(row.place(j, parity));
        }
      };
      // A single channel has registers enough to read both halves ahead of any store.
      if (kCount == 1) read(0), read(1);
      // The odd columns come first, since their fluxes have a shuffle still to go through.
      TV_UNROLL for (int parity = 1; parity >= 0; --parity) {
        if (kCount > 1) read(parity);
        const Index i = top.place(j, parity);
        V dual[kCount][kAxes], kept[kNorms];
        TV_UNROLL for (int k = 0; k < kCount * kAxes; ++k) {
          const int c = k / kAxes, axis = k % kAxes;
          const Row row(top, c * channel_size);
          dual[c][axis] = V::load(row.dual(axis) + i) + jumps[parity][c][axis];
          const V term = over_h2(axis, dual[c][axis]) * dual[c][axis];
          kept[axis % kNorms] = k < kNorms ? term : kept[axis % kNorms] + term;
        }
        TV_UNROLL for (int norm = 0; norm < kNorms; ++norm)
          kept[norm] = kCoupled && kCount == 1 ? V::load(scratch.kept + norm * top.pitch + i)
                                               : kept_of(kept[norm], map, i, step.most_kept);
        TV_UNROLL for (int c = 0; c < kCount; ++c) {
          const Row row(top, c * channel_size);
          const Index line = c * top.pitch;
          V change = changes[parity][c], flux[kAxes];
          if (kIsGeneral) change = change * V::load(scratch.known + c * channel_size + i);
          TV_UNROLL for (int axis = 0; axis < kAxes; ++axis) {
            flux[axis] = step.flux(kept[axis % kNorms], dual[c][axis], jumps[parity][c][axis]);
            step.carried(kept[axis % kNorms], dual[c][axis]).store(row.dual(axis) + i);
          }
          V residual =
              over_h2(0, flux[0] - V::load(scratch.outer_flux + line + i)) - change * step.data;
          flux[0].store(scratch.outer_flux + line + i);
          if (kAxes == 3) {
            residual += over_h2(1, flux[1] - V::load(scratch.middle_flux + line + i));
            flux[1].store(scratch.middle_flux + line + i);
          }
          if (parity) {
            odd_flux[c] = flux[kX], odd_residual[c] = residual;
          } else {
            residual += over_h2(kX, flux[kX] - before_even(last_odd_flux[c], odd_flux[c]));
            odd_residual[c] += over_h2(kX, odd_flux[c] - flux[kX]);
            residual.store(scratch.change + line + i);
            odd_residual[c].store(scratch.change + line + j);
            last_odd_flux[c] = odd_flux[c];
          }
        }
      }
    });
  }

 private:
  // The q of ScaledStep, from a squared length. `map` may be null.
  static TV_INLINE V kept_of(V squared, const T* map, Index i, T most_kept) {
    const V inverse = kMode == Mode::kFine ? inverse_root(squared) : rough_inverse_root(squared);
    return smaller(map ? inverse * V::load(map + i) : inverse, V(most_kept));
  }
};

}  // namespace
