// Sharing a wavefront among threads, each of which moves one group of stages on at a time.
//
// A group waits only for the one ahead of it. Nothing is computed twice, and the result cannot
// depend on the threads.
#pragma once
#include <algorithm>

#include "pack.hpp"
#include "wavefront.hpp"

namespace {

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

// Where a thread leaves a group for the thread of the next band.
class alignas(kCacheLine) HandOver {
 public:
  // Only a thread that is waiting takes one, so a thread with no core holds up no new group.
  bool offer(Group* group) {
    if (receiver_ != Receiver::kWaiting) return false;
    receiver_ = Receiver::kBusy, group_ = group;
    return true;
  }

  // A busy receiver has the group ahead, which could hold this one up in any case.
  void wait_while_busy() const {
    spin_until([&] { return receiver_ != Receiver::kBusy; });
  }

  // Null once no more will come.
  Group* receive() {
    receiver_ = Receiver::kWaiting;
    spin_until([&] { return is_closed_ || group_; });
    return group_.exchange(nullptr);
  }

  void close() { is_closed_ = true; }

 private:
  enum class Receiver { kAbsent, kWaiting, kBusy };

  std::atomic<Group*> group_{nullptr};
  std::atomic<Receiver> receiver_{Receiver::kAbsent};
  std::atomic<bool> is_closed_{false};
};

class Pipeline {
 public:
  Pipeline(const Stages& all, Index depth, int threads)
      : all_(all), threads_(threads), bounds_(group_bounds(all.count(), depth, threads)),
        groups_(bounds_.size() - 1) {}

  // A thread takes a group through the whole image, so every row goes from core to core.
  void run_by_groups() {
    parallel_for(threads_, threads_, [&](Index, int) {
      [[maybe_unused]] const FlushDenormals flush;
      while (Group* const group = start_next())
        while (!group->is_finished()) group->take_turn();
    });
  }

  // A thread keeps to a band of slabs and hands each group on, so most rows stay with one core.
  // In return, the threads of the later bands wait for the first group to reach them.
  void run_by_bands() {
    std::vector<HandOver> after(threads_);
    parallel_for(threads_, threads_, [&](Index band, int) {
      [[maybe_unused]] const FlushDenormals flush;
      const struct Closing {
        HandOver& next;
        ~Closing() { next.close(); }
      } closing{after[band]};
      // Some leeway evens the threads out. Much would swing the border, and the rows with it.
      const double turns = double(all_.last_turn()) / threads_;
      const double earliest = turns * (band + 0.95), latest = turns * (band + 1.1);
      while (Group* const group = band ? after[band - 1].receive() : start_next())
        while (!group->is_finished()) {
          if (group->middle() >= latest) after[band].wait_while_busy();
          if (group->middle() >= earliest && after[band].offer(group)) break;
          group->take_turn();
        }
    });
  }

 private:
  // Groups start in order, so the one that a thread waits for always has a thread too.
  Group* start_next() {
    const size_t index = started_++;
    if (index >= groups_.size()) return nullptr;
    Group* const group = &groups_[index];
    group->start(all_, bounds_[index], bounds_[index + 1], index ? group - 1 : nullptr);
    return group;
  }

  const Stages& all_;
  const int threads_;
  const std::vector<Index> bounds_;
  std::vector<Group> groups_;
  std::atomic<size_t> started_{0};
};

}  // namespace
