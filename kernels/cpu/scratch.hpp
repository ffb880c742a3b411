// The rows that a stage keeps beside the state, and a pool that passes them from stage to stage.
#pragma once
#include <memory>
#include <mutex>
#include <vector>

#include "coarse_grid.hpp"
#include "wavefront.hpp"

namespace {

// It starts as zeros. Guards, and the changes outside the image, are never written.
template <class T> class Scratch {
  static constexpr Index kLanes = Pack<T>::kCount;

 public:
  Scratch(const SplitRows<T>& rows, bool corrects)
      : line_(rows.channels * rows.pitch), slabs_(rows.slabs), margin_(rows.axes == 3),
        plane_((rows.height + 2 * margin_) * line_),
        // In a volume all slabs of a turn are in use at once, with the three before them.
        ring_(rows.axes == 3 ? 8 : 4), stored_(std::min(ring_, rows.slabs)) {
    const CellRows<T> cells(rows);
    Index size = 0;
    const auto take = [&](Index count) { return std::exchange(size, size + count); };
    changes_ = take((stored_ + 1) * plane_ + kLanes);
    sides_ = take(rows.is_general * stored_ * plane_);
    outer_flux_ = take(rows.height * line_);
    middle_flux_ = take(margin_ * kSlabsPerTurn * line_);
    notes_ = take(rows.axes * rows.pitch);
    gains_ = take(Borders<T>::kinds_of_row(rows) * rows.pitch);
    coarse_ = take(corrects * CoarseSolve<T>::scratch_size(cells));
    widened_ = take(corrects * Prolongation<T>::scratch_size(rows, cells));
    storage_ = std::make_unique<AlignedBuffer<T>>(size);
    values_ = storage_->get();
    std::fill_n(values_, size, T(0));
  }

  // Each of these is for channel 0 of row 0, and those of a slab follow with the state's pitch.
  TV_INLINE T* changes(Index z) const {
    const Index slot = z < 0 || z >= slabs_ ? stored_ : z & (ring_ - 1);
    return values_ + changes_ + slot * plane_ + margin_ * line_;
  }
  TV_INLINE T* sides(Index z) const { return values_ + sides_ + (z & (ring_ - 1)) * plane_; }
  TV_INLINE T* outer_flux() const { return values_ + outer_flux_; }
  // One row for each slab of a turn.
  TV_INLINE T* middle_flux(Index z) const {
    return values_ + middle_flux_ + margin_ * (z & (kSlabsPerTurn - 1)) * line_;
  }
  // A row for each norm.
  TV_INLINE T* notes() const { return values_ + notes_; }
  // A row for each kind of row of Borders.
  TV_INLINE T* gains() const { return values_ + gains_; }
  T* coarse() const { return values_ + coarse_; }
  T* widened() const { return values_ + widened_; }

 private:
  const Index line_, slabs_, margin_, plane_, ring_, stored_;
  Index changes_, sides_, outer_flux_, middle_flux_, notes_, gains_, coarse_, widened_;
  std::unique_ptr<AlignedBuffer<T>> storage_;
  T* values_;
};

template <class T> class ScratchPool {
  struct GiveBack {
    ScratchPool* pool;
    void operator()(Scratch<T>* scratch) const {
      const std::lock_guard<std::mutex> lock(pool->mutex_);
      pool->free_.push_back(scratch);
    }
  };

 public:
  typedef std::unique_ptr<Scratch<T>, GiveBack> Loan;

  ScratchPool(const SplitRows<T>& rows, bool corrects) : rows_(rows), corrects_(corrects) {}

  Loan borrow() {
    const std::lock_guard<std::mutex> lock(mutex_);
    if (free_.empty()) {
      all_.push_back(std::make_unique<Scratch<T>>(rows_, corrects_));
      free_.reserve(all_.size());  // so that giving back cannot fail
      return Loan(all_.back().get(), {this});
    }
    Loan loan(free_.back(), {this});
    free_.pop_back();
    return loan;
  }

 private:
  const SplitRows<T> rows_;
  const bool corrects_;
  std::mutex mutex_;
  std::vector<std::unique_ptr<Scratch<T>>> all_;
  std::vector<Scratch<T>*> free_;
};

}  // namespace
