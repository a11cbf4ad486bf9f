#include "tests/ftl/simulator/simulator.h"

#include <fmt/core.h>

#include "tests/ftl/simulator/life.h"

namespace tenure::testing {
namespace {

constexpr uint64_t kNoLimit = UINT64_MAX;
// Far more than any life needs; one that is still going then will never end.
constexpr uint64_t kHungAfterTurns = 500'000;

/// When the power is cut: some turns after the life has come this far.
struct CrashPoint {
  Life::Phase phase = Life::Phase::kStopped;
  uint32_t requests_done = 0;
  uint64_t turns_later = kNoLimit;
};

class Simulation {
 public:
  Simulation(const Scenario& scenario, Coverage& coverage)
      : scenario_(scenario), coverage_(coverage), world_(scenario), buffers_(world_.loop, 1_MiB) {}

  std::string run() {
    const uint64_t goal = coverage_.crashes + scenario_.crashes;
    if (scenario_.crash_at_turn) {
      live(scenario_.max_requests, {.phase = Life::Phase::kStopping, .turns_later = 0}, false);
      live(scenario_.max_requests, {Life::Phase::kRecovering, 0, *scenario_.crash_at_turn});
    }
    while (!scenario_.crash_at_turn && coverage_.crashes < goal && problem_.empty()) {
      const auto requests = static_cast<uint32_t>(1 + world_.random.below(scenario_.max_requests));
      live(requests, draw_crash_point(requests));
    }
    // The last crash is checked like every other, by a start that gets as far as its work.
    while (problem_.empty() && live(0, {.phase = Life::Phase::kWorking, .turns_later = 0}, false) <
                                   Life::Phase::kWorking) {
    }
    return problem_;
  }

 private:
  CrashPoint draw_crash_point(uint32_t requests) {
    Random& random = world_.random;
    const uint64_t choice = random.below(100);
    if (choice < 6) return {Life::Phase::kRecovering, 0, random.below(250)};
    if (choice < 10) return {Life::Phase::kVerifying, 0, random.below(200)};
    if (choice < 20) return {Life::Phase::kStopping, 0, random.below(300)};
    if (choice < 25) return {};
    return {Life::Phase::kWorking, static_cast<uint32_t>(random.below(requests)), random.below(30)};
  }

  Life::Phase live(uint32_t requests, CrashPoint point, bool counts = true) {
    Life::Phase phase{};
    {
      Life life(world_, buffers_, coverage_, may_be_dirty_, requests);
      for (uint64_t turns = 0; life.phase() < Life::Phase::kStopped && life.problem().empty();) {
        const bool is_due =
            life.phase() >= point.phase && life.requests_done() >= point.requests_done;
        if (is_due && point.turns_later-- == 0) break;
        world_.loop.turn();
        if (++turns == kHungAfterTurns) throw Failure("the cache makes no progress");
      }
      phase = life.phase();
      if (!life.problem().empty() && problem_.empty()) {
        problem_ = fmt::format("start {}: {}", lives_, life.problem());
      }
    }
    ++lives_;
    if (counts) count(phase);
    // A process may also be killed while the machine runs on, with its writes still in caches.
    const bool power_lost = world_.random.chance(0.8);
    world_.ssds.end_process(power_lost);
    if (power_lost) world_.ledger.lose_power();
    for (World::Disk& disk : world_.disks) {
      power_lost ? disk.device.lose_power() : disk.device.abandon_requests();
      disk.model.crash();
    }
    return phase == Life::Phase::kFailed ? Life::Phase::kRecovering : phase;
  }

  void count(Life::Phase phase) {
    if (phase == Life::Phase::kStopped) ++coverage_.clean_stops;
    if (phase >= Life::Phase::kStopped) return;
    ++coverage_.crashes;
    if (phase == Life::Phase::kRecovering) ++coverage_.crashes_in_recovery;
    if (phase == Life::Phase::kStopping) ++coverage_.crashes_in_shutdown;
  }

  Scenario scenario_;
  Coverage& coverage_;
  World world_;
  BufferPool buffers_;
  bool may_be_dirty_ = false;
  uint64_t lives_ = 0;
  std::string problem_;
};

}  // namespace

std::string simulate(const Scenario& scenario, Coverage& coverage) {
  try {
    return Simulation(scenario, coverage).run();
  } catch (const Failure& failure) {
    return failure.what();
  }
}

}  // namespace tenure::testing
