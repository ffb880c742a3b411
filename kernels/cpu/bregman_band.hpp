// Several split Bregman steps in one pass over a band of slabs, in place.
//
// Within a step the stages trail each other by one slab: split and red at z, black at z - 1, and
// red again at z - 2. Each further step trails the last by kLag slabs, so a slab takes all of its
// steps while it is in cache. A band works on private copies of the slabs around it and repeats
// its neighbours' arithmetic there, so bands never wait for each other and the result does not
// depend on where they are cut.
#pragma once
#include <algorithm>

#include "bregman_rows.hpp"

namespace {

constexpr Index kLag = 3, kMostStepsPerPass = 8;

template <class T, int kAxes, bool kIsotropic, bool kCoupled> class BregmanBand {
  typedef SplitRows<T> Rows;
  typedef BregmanRows<T, kAxes, kIsotropic, kCoupled> Stages;
  static constexpr Index kLanes = Rows::kLanes, kRing = 4;

 public:
  BregmanBand(const Rows& rows, const Borders<T>& borders, Index first, Index last, Index depth)
      : rows_(rows), stages_(rows, borders), first_(first), last_(last),
        above_(std::min(first, kLag * depth + 1)),
        below_(std::min(rows.slabs - last, kLag * depth + 1)),
        plane_(rows.height * rows.channels * rows.pitch),
        diagonals_(kAxes == 3 ? 4 : rows.slabs > 2 ? 2 : 1),
        per_step_(diagonals_ * rows.pitch + (1 + std::min(kRing, rows.slabs)) * plane_ + kLanes),
        halo_((above_ + below_) * rows.slab), scratch_(depth * per_step_),
        middle_flux_(kAxes == 3 ? rows.channels * rows.pitch : 0),
        notes_(kCoupled ? (1 + rows.channels) * kAxes * rows.pitch : 0), zeros_(rows.pitch) {
    std::fill_n(zeros_.get(), rows.pitch, T(0));
  }

  // Every band must have done this before any of them runs.
  void attach(T* image, Index steps) {
    image_ = image;
    const Index reach = kLag * steps + 1, size = rows_.slab;
    const Index above = std::min(above_, reach), below = std::min(below_, reach);
    T* const seam = halo_.get() + above_ * size;
    std::copy_n(image + (first_ - above) * size, above * size, seam - above * size);
    std::copy_n(image + last_ * size, below * size, seam);
  }

  // Between the passes of one plan, t lacks the last step's pull. The last pass adds it.
  void run(const BregmanPlan& plan, double weight, Index first_step, Index steps) {
    [[maybe_unused]] const FlushDenormals flush;
    Wave waves[kMostStepsPerPass];
    for (Index k = 0; k < steps; ++k)
      waves[k] = wave(plan, weight, first_step + k, kLag * (steps - k), k);
    const bool is_last = first_step + steps == Index(plan.steps);
    // A wave takes several rows in a turn, since those of all waves together would not fit in L2.
    constexpr Index kTurn = kAxes == 2 ? 8 : 1;
    for (Index front = waves[0].begin; front < last_ + kLag * steps + 2; front += kTurn) {
      const auto take_turn = [front](Index place, Index begin, Index end, auto body) {
        const Index first = front - kLag * place;
        for (Index z = std::max(first, begin); z < std::min(first + kTurn, end); ++z) body(z);
      };
      for (Index k = 0; k < steps; ++k)
        take_turn(k, waves[k].begin, waves[k].end + 2, [&](Index z) { advance(waves[k], z); });
      if (is_last)
        take_turn(steps, first_, last_, [&](Index z) { complete(waves[steps - 1].step, z); });
    }
  }

 private:
  // One step on its way through the slabs [begin, end).
  struct Wave {
    BregmanStep<T> step;
    T owed;  // the share of this step's pull that the step before still owes to t
    Index begin, end;
    T *inverses, *outer_flux, *changes;
  };

  Wave wave(const BregmanPlan& plan, double weight, Index index, Index margin, Index slot) const {
    const BregmanStep<T> step(plan, index, weight);
    T* const inverses = scratch_.get() + slot * per_step_;
    const auto degree = [](Index size, bool is_inner, T scale) {
      return T(is_inner ? 2 : size > 1) * square(scale);
    };
    for (Index kind = 0; kind < diagonals_; ++kind) {
      const T sum = degree(rows_.slabs, kind & 1, rows_.outer) +
                    degree(rows_.height, kind & 2, rows_.middle);
      stages_.invert_diagonal(step, sum, inverses + kind * rows_.pitch);
    }
    T* const flux = inverses + diagonals_ * rows_.pitch;
    std::fill_n(flux, plane_, T(0));
    return {step,
            index ? T(kOverRelaxation) / step.rho_ratio : T(0),
            std::max<Index>(0, first_ - margin),
            std::min(rows_.slabs, last_ + margin),
            inverses,
            flux,
            flux + plane_};
  }

  Index height() const { return kAxes == 3 ? rows_.height : 1; }
  Index channels() const { return kCoupled ? rows_.channels : 1; }

  T* slab(Index z) const {
    if (z >= first_ && z < last_) return image_ + z * rows_.slab;
    return halo_.get() + (above_ + z - (z < first_ ? first_ : last_)) * rows_.slab;
  }

  TV_INLINE RowsAhead<T> ahead(Index z, Index y) const {
    const T* const row = slab(z) + y * rows_.record;
    return {z + 1 < rows_.slabs ? slab(z + 1) + y * rows_.record : row,
            y + 1 < height() ? row + rows_.record : row};
  }

  TV_INLINE const T* inverse(const Wave& wave, Index z, Index y) const {
    const int kind = (z > 0 && z + 1 < rows_.slabs) + 2 * (y > 0 && y + 1 < height());
    return wave.inverses + kind * rows_.pitch;
  }

  TV_INLINE T* changes(const Wave& wave, Index z, Index y, Index c) const {
    if (z < wave.begin || z >= wave.end || y < 0 || y >= height()) return zeros_.get();
    return wave.changes + (z & (kRing - 1)) * plane_ + (y * channels() + c) * rows_.pitch;
  }

  TV_INLINE void advance(const Wave& wave, Index z) const {
    if (kAxes == 3) std::fill_n(middle_flux_.get(), channels() * rows_.pitch, T(0));
    for (Index y = 0; y < height(); ++y) {
      if (z < wave.end) split(wave, z, y);
      // Red at z, black at z - 1 and red at z - 2 lie in the same half of their rows.
      const Index start = (z + y) & 1 ? rows_.odd : rows_.even;
      relax<true>(wave, z - 1, y, start);
      relax<false>(wave, z - 2, y, start);
    }
  }

  TV_INLINE void split(const Wave& wave, Index z, Index y) const {
    T* const record = slab(z) + y * rows_.record;
    const RowsAhead<T> next = ahead(z, y);
    const auto notes = [&](Index c) {
      T* const kept = notes_.get();
      return kCoupled ? Notes<T>{kept, kept + (1 + c) * kAxes * rows_.pitch} : Notes<T>{};
    };
    if (kCoupled) stages_.template complete<true>(wave.step, wave.owed, record, next, notes(0));
    for (Index c = 0; c < channels(); ++c) {
      const Index channel = c * rows_.channel_size;
      stages_.split(wave.step, wave.owed, record + channel, next + channel, notes(c),
                    inverse(wave, z, y), wave.outer_flux + (y * channels() + c) * rows_.pitch,
                    middle_flux_.get() + c * rows_.pitch, changes(wave, z, y, c));
    }
  }

  template <bool kKeep>
  TV_INLINE void relax(const Wave& wave, Index z, Index y, Index start) const {
    if (z < wave.begin || z >= wave.end) return;
    T* const e = slab(z) + y * rows_.record + Rows::kE * rows_.pitch;
    for (Index c = 0; c < channels(); ++c) {
      const RowsAround<T> around = {changes(wave, z - 1, y, c), changes(wave, z + 1, y, c),
                                    changes(wave, z, y - 1, c), changes(wave, z, y + 1, c)};
      stages_.template relax<kKeep>(wave.step, start, around, inverse(wave, z, y),
                                    changes(wave, z, y, c), e + c * rows_.channel_size);
    }
  }

  void complete(const BregmanStep<T>& step, Index z) const {
    for (Index y = 0; y < height(); ++y)
      stages_.template complete<false>(step, T(kOverRelaxation), slab(z) + y * rows_.record,
                                       ahead(z, y), {});
  }

  const Rows rows_;
  const Stages stages_;
  const Index first_, last_, above_, below_, plane_;
  const Index diagonals_;  // rows differ in whether they are at a border of each outer axis
  const Index per_step_;
  const AlignedBuffer<T> halo_, scratch_, middle_flux_, notes_, zeros_;
  T* image_ = nullptr;
};

}  // namespace
