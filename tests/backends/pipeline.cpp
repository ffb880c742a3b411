// Runs stages that only check their order, and prints how often a stage changed thread.
// Usage: pipeline groups|bands THREADS DEPTH FAILING_STAGE
#include <array>
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <new>
#include <string>
#include <thread>
#include <utility>

#include "cpu/pipeline.hpp"

namespace {

constexpr Index kStages = 14, kLastTurn = 40;

class Probes final : public Stages {
 public:
  explicit Probes(Index failing) : failing_(failing) {
    for (auto& turn : taken) turn = kFirstTurn - 1;
  }

  Index count() const override { return kStages; }
  Index last_turn() const override { return kLastTurn; }
  Index lag(Index stage) const override { return stage % 3 ? 4 : 1; }

  std::unique_ptr<Stage> make(Index stage, bool) const override {
    if (stage == failing_) throw std::bad_alloc();
    return std::make_unique<Probe>(*this, stage);
  }

  mutable std::array<std::atomic<Index>, kStages> taken;
  mutable std::atomic<int> out_of_order{0}, moves{0};

 private:
  class Probe final : public Stage {
   public:
    Probe(const Probes& all, Index stage) : all_(all), stage_(stage) {}

    void take_turn(Index turn) override {
      const Index needed = std::min(turn + all_.lag(stage_), kLastTurn);
      const bool is_early = stage_ > 0 && all_.taken[stage_ - 1] < needed;
      all_.out_of_order += is_early || all_.taken[stage_] != turn - 1;
      const auto here = std::this_thread::get_id();
      all_.moves += std::exchange(thread_, here) != here;
      // Sleeping lets every thread have a core, however busy the machine is.
      std::this_thread::sleep_for(std::chrono::microseconds(50));
      all_.taken[stage_] = turn;
    }

   private:
    const Probes& all_;
    const Index stage_;
    std::thread::id thread_ = std::this_thread::get_id();
  };

  const Index failing_;
};

}  // namespace

int main(int, char** arguments) {
  const Probes probes(std::atoi(arguments[4]));
  Pipeline pipeline(probes, std::atoi(arguments[3]), std::atoi(arguments[2]));
  try {
    if (std::string(arguments[1]) == "bands") pipeline.run_by_bands();
    else pipeline.run_by_groups();
  } catch (const std::bad_alloc&) {
    return std::puts("out of memory"), 0;
  }
  const auto finished = std::count(probes.taken.begin(), probes.taken.end(), kLastTurn);
  std::printf("%d %d %d\n", int(kStages - finished), int(probes.out_of_order), int(probes.moves));
}
