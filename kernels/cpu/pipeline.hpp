// Running a sequence of stages over one image as a wavefront, on one thread or several.
//
// A stage takes the slabs four at a time, and each trails the one before by a few such turns. So a
// slab passes through several stages while it is in the cache. Threads take groups of consecutive
// stages, and wait only for the group ahead of theirs. Nothing is computed twice, and the result
// cannot depend on the threads.
#pragma once
#include <algorithm>
#include <atomic>
#include <limits>
#include <memory>
#include <thread>
#include <vector>

#include "pack.hpp"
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

// The last turn that a group's last stage has taken. It has a cache line to itself.
struct alignas(64) Progress {
  std::atomic<Index> turn{kFirstTurn - 1};

  void wait_for(Index wanted) const {
    // The turn is usually a microsecond away, unless its thread has no core.
    for (int tries = 0; turn.load(std::memory_order_acquire) < wanted; ++tries)
      if (tries > 200) std::this_thread::yield();
  }
};

inline void run_group(const Stages& all, Index first, Index end, const Progress* ahead,
                      Progress& own) {
  // Even a group that has run out of memory must release those behind it.
  struct Release {
    Progress& progress;
    ~Release() {
      progress.turn.store(std::numeric_limits<Index>::max(), std::memory_order_release);
    }
  } release{own};
  [[maybe_unused]] const FlushDenormals flush;

  std::vector<std::unique_ptr<Stage>> stages;
  std::vector<Index> behind;
  for (Index stage = first; stage < end; ++stage) {
    stages.push_back(all.make(stage, stage == first));
    behind.push_back(stage == first ? 0 : behind.back() + all.lag(stage));
  }
  const Index last = all.last_turn(), lag = all.lag(first);
  for (Index front = kFirstTurn; front <= last + behind.back(); ++front) {
    if (ahead) ahead->wait_for(front + lag);
    for (size_t k = 0; k < stages.size(); ++k) {
      const Index turn = front - behind[k];
      if (turn >= kFirstTurn && turn <= last) stages[k]->take_turn(turn);
    }
    own.turn.store(front - behind.back(), std::memory_order_release);
  }
}

// The first stage of each group, and then the count. A group has at most `depth` stages.
//
// The first and the last groups are shorter, which spreads the threads evenly over the image. Close
// behind each other they would all go at the pace of the longest group, and idle while it starts.
inline std::vector<Index> group_bounds(Index count, Index depth, Index threads) {
  const Index full = std::max((count + depth - 1) / depth, threads);
  const Index groups = full + threads - 1, all_shares = full * threads;
  std::vector<Index> bounds = {0};
  for (Index group = 0, shares = 0; group < groups; ++group) {
    shares += std::min({group + 1, groups - group, threads});
    const Index end = (count * shares + all_shares / 2) / all_shares;
    if (end > bounds.back()) bounds.push_back(end);
  }
  return bounds;
}

inline void run_pipeline(const Stages& all, Index depth, int threads) {
  const std::vector<Index> bounds = group_bounds(all.count(), depth, threads);
  const Index groups = Index(bounds.size()) - 1;
  std::vector<Progress> progress(groups);
  // Tasks are handed out in order, so the group that one waits for has always been started.
  parallel_for(groups, threads, [&](Index group) {
    const Progress* const ahead = group ? &progress[group - 1] : nullptr;
    run_group(all, bounds[group], bounds[group + 1], ahead, progress[group]);
  });
}

}  // namespace
