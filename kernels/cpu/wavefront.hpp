// A sequence of stages that go over one image as a wavefront.
//
// A stage takes the slabs four at a time, and each trails the one before by a few such turns. So a
// slab passes through a whole group of stages while it is in the cache.
#pragma once
#include <atomic>
#include <limits>
#include <memory>
#include <vector>

#include "threads.hpp"

namespace {

// Turn n is for the slabs from 4 n + 1 to 4 n + 4.
constexpr Index kSlabsPerTurn = 4, kFirstTurn = -1;

class Stage {
 public:
  virtual ~Stage() = default;
  // Called for each turn in order, and for a few beyond the last slab.
  virtual void take_turn(Index turn) = 0;
};

class Stages {
 public:
  virtual Index count() const = 0;
  virtual Index last_turn() const = 0;
  // By how many turns a stage trails the one before it.
  virtual Index lag(Index stage) const = 0;
  // A stage that `leads` a group may find its rows outside the core's own cache.
  virtual std::unique_ptr<Stage> make(Index stage, bool leads) const = 0;

 protected:
  ~Stages() = default;
};

// Consecutive stages on their way through the image. One thread at a time moves them on.
class Group {
 public:
  // With the stages from `first` to before `end`. It trails the group `ahead`, unless that is null.
  void start(const Stages& all, Index first, Index end, const Group* ahead) {
    ahead_ = ahead, lag_ = all.lag(first), last_turn_ = all.last_turn();
    try {
      for (Index stage = first; stage < end; ++stage) {
        if (stage > first) skew_ += all.lag(stage);
        members_.push_back({all.make(stage, stage == first), skew_});
      }
    } catch (...) {
      finish();  // even a group that has run out of memory must release those behind it
      throw;
    }
  }

  bool is_finished() const { return members_.empty(); }

  // The turn that is halfway between those of the first and the last stage.
  Index middle() const { return front_ - skew_ / 2; }

  void take_turn() {
    if (ahead_) keep_behind(*ahead_);
    for (const Member& member : members_) {
      const Index turn = front_ - member.behind;
      if (turn >= kFirstTurn && turn <= last_turn_) member.stage->take_turn(turn);
    }
    const Index taken = front_++ - skew_;
    if (taken == last_turn_) finish();
    else progress_.store(taken, std::memory_order_release);
  }

 private:
  struct Member {
    std::unique_ptr<Stage> stage;
    Index behind;  // the first stage, in turns
  };

  // The other's progress is in another core's cache, so it is only read when it may matter.
  void keep_behind(const Group& ahead) {
    const Index needed = front_ + lag_;
    if (seen_ahead_ >= needed) return;
    spin_until([&] {
      seen_ahead_ = ahead.progress_.load(std::memory_order_acquire);
      return seen_ahead_ >= needed;
    });
  }

  void finish() {
    members_.clear();
    progress_.store(std::numeric_limits<Index>::max(), std::memory_order_release);
  }

  std::vector<Member> members_;
  const Group* ahead_ = nullptr;
  Index lag_ = 0, skew_ = 0, last_turn_ = 0;
  Index front_ = kFirstTurn, seen_ahead_ = kFirstTurn - 1;
  // The last turn that the last stage has taken.
  alignas(kCacheLine) std::atomic<Index> progress_{kFirstTurn - 1};
};

}  // namespace
