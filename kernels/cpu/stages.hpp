// The stages of a run of split Bregman steps: loading, changing form, a step, and the gap.
//
// In a volume a turn goes through its four slabs together, row by row, so the rows that a row needs
// were used a moment ago however large a plane is. A step's black sweep trails its split by a slab
// and a row, and the last red sweep by two of each.
#pragma once
#include <optional>

#include "gap_rows.hpp"
#include "scratch.hpp"
#include "state_rows.hpp"
#include "step_rows.hpp"

namespace {

// What the stages of one image share.
template <class T> struct StageContext {
  SplitImage<T> image;
  const Grid& stored;
  ScratchPool<T>& pool;
  // The solution on the cells. Each step overwrites it some way behind where it reads the last.
  T* solution;
  // Whether the whole image stays in one core's own cache, once the first stage has fetched it.
  bool stays_cached;
};

// A stage that first adds the last step's correction, if there is one, to the rows ahead of it.
template <class T> class RowStage : public Stage {
 protected:
  RowStage(const StageContext<T>& context, bool adds_correction)
      : image_(context.image), scratch_(context.pool.borrow()) {
    if (adds_correction)
      correction_.emplace(image_, CellRows<T>(image_.rows), context.solution, scratch_->widened());
  }

  // Calls body(first, end, y) for each y of a turn's slabs, and so many slabs and rows `beyond`.
  template <int kAxes, class Body> TV_INLINE void each_level(Index turn, Index beyond, Body body) {
    const Index first = std::max<Index>(kSlabsPerTurn * turn + 1, 0);
    const Index end = std::min(kSlabsPerTurn * (turn + 1) + 1, image_.rows.slabs + beyond);
    if (first >= end) return;
    if (correction_) correction_->move_to(turn), correction_->template add<kAxes>(0);
    const Index height = kAxes == 3 ? image_.rows.height : 1;
    for (Index y = 0; y < (kAxes == 3 ? height + beyond : 1); ++y) {
      if (correction_ && y + 1 < height) correction_->template add<kAxes>(y + 1);
      body(first, end, y);
    }
  }

  // Calls body(z, y) for the rows of a turn.
  template <int kAxes, class Body> TV_INLINE void each_row(Index turn, Body body) {
    each_level<kAxes>(turn, 0, [&](Index first, Index end, Index y) TV_INLINE_LAMBDA {
      for (Index z = first; z < end; ++z) body(z, y);
    });
  }

  // The rows of fluxes that come to row (z, y), for all channels. Nothing flows in at a border.
  template <int kAxes> TV_INLINE DualRows<T> fluxes_into(Index z, Index y) const {
    const Index line = image_.rows.channels * image_.rows.pitch;
    const DualRows<T> found = {scratch_->outer_flux() + y * line, scratch_->middle_flux(z)};
    if (z == 0) std::fill_n(found.outer, line, T(0));
    if (kAxes == 3 && y == 0) std::fill_n(found.middle, line, T(0));
    return found;
  }

  const SplitImage<T> image_;
  const typename ScratchPool<T>::Loan scratch_;

 private:
  std::optional<Prolongation<T>> correction_;
};

// A stage that needs no scratch, and calls body(z, y) for each row in order.
template <class T, class Body> class SimpleStage final : public Stage {
 public:
  SimpleStage(const SplitRows<T>& rows, Body body) : rows_(rows), body_(body) {}

  void take_turn(Index turn) override {
    const Index end = std::min(kSlabsPerTurn * (turn + 1) + 1, rows_.slabs);
    for (Index z = std::max<Index>(kSlabsPerTurn * turn + 1, 0); z < end; ++z)
      for (Index y = 0; y < rows_.height; ++y) body_(z, y);
  }

 private:
  const SplitRows<T>& rows_;
  const Body body_;
};

// What one step is to do.
template <class T> struct StepOrder {
  ScaledStep<T> step;
  T rho;
  bool adds_correction, corrects, has_prox;
  // How many rows ahead of its own it prefetches in an image, or 0.
  Index rows_ahead;
};

template <class T, int kAxes, bool kIsotropic, bool kCoupled, Mode kMode>
class StepStage final : public RowStage<T> {
  typedef Splits<T, kAxes, kIsotropic, kCoupled, kMode> Split;
  typedef Sweeps<T, kAxes, kMode> Sweep;
  typedef Pack<T> V;
  static constexpr size_t kSlabsInUse = 2 * kSlabsPerTurn;
  using RowStage<T>::image_, RowStage<T>::scratch_;

 public:
  StepStage(const StageContext<T>& context, const StepOrder<T>& order)
      : RowStage<T>(context, order.adds_correction), step_(order.step), inverse_rho_(1 / order.rho),
        over_gain_(1 / step_.gain),
        last_pack_(image_.rows.column(image_.rows.width - 1) & -V::kCount),
        has_prox_(order.has_prox), rows_ahead_(kAxes == 3 ? 1 : order.rows_ahead) {
    if (has_prox_) step_.data = 0;
    else note_gains(order.rho);
    if (order.corrects)
      coarse_.emplace(CellRows<T>(image_.rows), context.stored, order.rho, step_.gain,
                      scratch_->coarse(), context.solution);
  }

  void take_turn(Index turn) override {
    const SplitRows<T>& rows = image_.rows;
    note_first_rows(turn);
    this->template each_level<kAxes>(turn, 2, [&](Index first, Index end, Index y) TV_INLINE_LAMBDA {
      if constexpr (kAxes == 3) {
        if (y < rows.height) split_slabs(first, std::min(end, rows.slabs), y);
        sweep_slabs<1>(first - 1, end - 1, y - 1);
        sweep_slabs<2>(first - 2, end - 2, y - 2);
      } else {
        const Index beyond = std::clamp(rows.slabs, first, end);
        split_slabs(first, beyond, 0);
        for (Index z = beyond; z < end; ++z) sweep_behind(z);
      }
    });
    if (coarse_) coarse_->advance(turn - 1);
  }

 private:
  TV_INLINE Index channels() const { return kCoupled ? image_.rows.channels : 1; }
  TV_INLINE Index offset(Index y, Index c) const {
    return (y * channels() + c) * image_.rows.pitch;
  }

  void note_gains(T rho) const {
    for (int kind = 0; kind < Borders<T>::kinds_of_row(image_.rows); ++kind)
      for (Index i = V::kCount; i < image_.rows.pitch; i += V::kCount) {
        const V share = V::load(image_.borders.inverse_degrees(kind) + i);
        (rho * share / (share + rho)).store(gains(kind) + i);
      }
  }
  TV_INLINE T* gains(int kind) const { return scratch_->gains() + kind * image_.rows.pitch; }

  // Changes are kept over an inner pixel's gain, which is less than that of one at a border.
  TV_INLINE void raise_borders(T* residuals, int kind) const {
    const SplitRows<T>& rows = image_.rows;
    const auto raise = [&](Index i) TV_INLINE_LAMBDA {
      (V::load(residuals + i) * (over_gain_ * V::load(gains(kind) + i))).store(residuals + i);
    };
    if (image_.borders.is_inner(kind)) {
      raise(rows.even);
      if (last_pack_ != rows.even) raise(last_pack_);
    } else {
      for (Index i = V::kCount; i < rows.pitch; i += V::kCount) raise(i);
    }
  }

  TV_INLINE const T* known(Index z, Index y, Index c) const {
    return image_.field(z, y, c, image_.rows.known_field());
  }

  // Row y of these slabs, in an image with the sweeps behind each row, which spares short rows a
  // call. The loop is short of registers, so it is compiled without what it does not need.
  TV_INLINE void split_slabs(Index first, Index end, Index y) const {
    with_flag(kAxes == 3 || rows_ahead_, [&](auto prefetches) TV_INLINE_LAMBDA {
      constexpr bool kPrefetches = kAxes == 3 || prefetches();
      // The channels of a colour image share a loop, in which their norm stays in registers.
      constexpr int kOfColour = kCoupled && kAxes == 2 ? 3 : 1;
      if (image_.rows.is_general) split_as<1, true, kPrefetches>(first, end, y);
      else if (channels() == kOfColour) split_as<kOfColour, false, kPrefetches>(first, end, y);
      else split_as<1, false, kPrefetches>(first, end, y);
    });
  }

  // With `kAtOnce` channels in each loop over a row.
  template <int kAtOnce, bool kIsGeneral, bool kPrefetches>
  TV_APART void split_as(Index first, Index end, Index y) const {
    // The compiler can keep a copy in registers.
    const ScaledStep<T> step = step_;
    const bool has_prox = kIsGeneral && has_prox_;
    const Index count = kAtOnce > 1 ? kAtOnce : channels();
    for (Index z = first; z < end; ++z) {
      const DualRows<T> fluxes = this->template fluxes_into<kAxes>(z, y);
      if constexpr (kCoupled && kAtOnce == 1)
        Split::note_kept(image_, step.most_kept, z, y, scratch_->notes());
      T* const residuals = has_prox ? scratch_->sides(z) : first_rows_[z % kSlabsInUse].own;
      for (Index c = 0; c < count; c += kAtOnce) {
        const Index own = offset(0, c);
        SplitScratch<T> rows = {residuals + offset(y, c), fluxes.outer + own, fluxes.middle + own,
                                scratch_->notes(), nullptr, nullptr};
        if (kIsGeneral)
          rows.known = known(z, y, c), rows.map = image_.field(z, y, 0, image_.rows.map_field());
        Split::template split<kAtOnce, kIsGeneral, kPrefetches>(image_, step, z, y, c, rows,
                                                                rows_ahead_);
        for (int k = 0; k < kAtOnce && !has_prox; ++k)
          raise_borders(rows.change + offset(0, k), image_.borders.kind_of(z, y));
      }
      if (has_prox) sweep_with_prox<0>(z, z + 1, y);
      if constexpr (kAxes == 2) sweep_behind(z);
    }
  }

  // Row 0 of channel 0.
  TV_INLINE SweptRow<T> first_row(Index z) const {
    T* const own = scratch_->changes(z);
    return {own, scratch_->changes(z - 1), scratch_->changes(z + 1), own, own,
            image_.field(z, 0, 0, image_.rows.kE), coarse_ ? coarse_->running(z) : nullptr,
            gains(image_.borders.kind_of(z, 0))};
  }

  // Rows may be short, so a slab's addresses are worked out once. Between the borders those in the
  // scratch repeat.
  TV_INLINE void note_first_rows(Index turn) {
    const Index first = kSlabsPerTurn * turn + 1, slabs = image_.rows.slabs;
    for (Index z = std::max<Index>(first, 0); z < std::min(first + kSlabsPerTurn, slabs); ++z) {
      SweptRow<T>& row = first_rows_[z % kSlabsInUse];
      if (z > Index(kSlabsInUse) && z + 1 < slabs) row.iterate += kSlabsInUse * image_.rows.slab;
      else row = first_row(z);
    }
  }

  template <int kSweep> TV_INLINE SweptRow<T> swept_row(Index z, Index y, Index c) const {
    const SplitRows<T>& rows = image_.rows;
    const SweptRow<T>& first = first_rows_[z % kSlabsInUse];
    const Index at = offset(y, c), line = offset(kAxes == 3, 0);
    const bool sums = kSweep == 2 && first.running;
    return {first.own + at,
            first.before + at,
            first.after + at,
            first.own + at - line,
            first.own + at + line,
            first.iterate + y * rows.record + c * rows.channel_size,
            sums ? first.running + coarse_->to_running(y, c) : nullptr,
            first.gains + image_.borders.kind_of(0, y) * rows.pitch};
  }

  // The black sweep of row z of an image, and the last red sweep of the row before.
  TV_INLINE void sweep_two_rows(Index z) const {
    const Sweep sweeps(image_, step_.gain);
    for (Index c = 0; c < channels(); ++c)
      sweeps.on_two_rows(swept_row<1>(z, 0, c), swept_row<2>(z - 1, 0, c), (z + 1) & 1);
  }

  // In an image: the sweeps that the split of row z allows.
  TV_INLINE void sweep_behind(Index z) const {
    if (z >= 2 && z <= image_.rows.slabs && !has_prox_) return sweep_two_rows(z - 1);
    sweep_slabs<1>(z - 1, z, 0);
    sweep_slabs<2>(z - 2, z - 1, 0);
  }

  // Row y of these slabs, as far as they exist. Sweeps 0 and 2 are red.
  template <int kSweep> TV_INLINE void sweep_slabs(Index first, Index end, Index y) const {
    if (y < 0 || y >= image_.rows.height) return;
    first = std::max<Index>(first, 0), end = std::min(end, image_.rows.slabs);
    if (has_prox_) sweep_with_prox<kSweep>(first, end, y);
    else sweep_linearly<kSweep>(first, end, y);
  }

  template <int kSweep> TV_APART void sweep_linearly(Index first, Index end, Index y) const {
    const Sweep sweeps(image_, step_.gain);
    for (Index z = first; z < end; ++z)
      for (Index c = 0; c < channels(); ++c)
        sweeps.template on_row<kSweep == 2>(swept_row<kSweep>(z, y, c), (z + y + kSweep) & 1);
  }

  template <int kSweep> TV_APART void sweep_with_prox(Index first, Index end, Index y) const {
    const Sweep sweeps(image_, step_.gain);
    const DataTerm<T> term(image_.header().term);
    for (Index z = first; z < end; ++z) {
      const T* const inverse_degrees = image_.borders.inverse_degrees(image_.borders.kind_of(z, y));
      for (Index c = 0; c < channels(); ++c)
        sweeps.template with_prox<kSweep>(
            swept_row<kSweep>(z, y, c), (z + y + kSweep) & 1, term, inverse_rho_, inverse_degrees,
            scratch_->sides(z) + offset(y, c), image_.field(z, y, c, 0), known(z, y, c));
    }
  }

  ScaledStep<T> step_;
  const T inverse_rho_, over_gain_;
  // Where the pack with a row's last pixel starts.
  const Index last_pack_;
  const bool has_prox_;
  const Index rows_ahead_;
  std::optional<CoarseSolve<T>> coarse_;
  SweptRow<T> first_rows_[kSlabsInUse];
};

// What the last stage is to do.
template <class T> struct GapOrder {
  T weight, owed;
  bool adds_correction;
  double* totals;
  // Its `out` is null if the result is not wanted.
  ResultImage<T> result;
};

template <class T, int kAxes, bool kIsotropic, bool kCoupled, bool kHoldsU>
class GapStage final : public RowStage<T> {
  using RowStage<T>::image_;

 public:
  GapStage(const StageContext<T>& context, const GapOrder<T>& order)
      : RowStage<T>(context, order.adds_correction), order_(order), midpoint_(image_.rows.record) {}

  void take_turn(Index turn) override {
    this->template each_row<kAxes>(turn, [&](Index z, Index y) {
      GapRow<T, kAxes, kIsotropic, kCoupled, kHoldsU>::measure(
          image_, order_.weight, order_.owed, z, y, this->template fluxes_into<kAxes>(z, y), sums_,
          midpoint_.get());
      if (order_.result.out) order_.result.write(image_.rows, midpoint_.get(), z, y);
    });
    if (turn == coarse_size(image_.rows.slabs)) sums_.write(order_.totals);  // after the last slab
  }

 private:
  const GapOrder<T> order_;
  const AlignedBuffer<T> midpoint_;
  LaneTotals<T> sums_;
};

}  // namespace
