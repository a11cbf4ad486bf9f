#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

#include "policies/policy.h"

namespace tenure {

/// The disk time that a cached block saves, in units of what the average one saves. With that unit,
/// rent and prices need no tuning to the speed of the disks.
class RewardScale {
 public:
  explicit RewardScale(uint64_t slots) : memory_(kMemoryLaps * static_cast<double>(slots)) {}

  /// For each block of the request that begins with this access.
  float reward_for(const Access& access) {
    // The blocks of a request share one seek. So do those of a sequential run, but only if nothing
    // comes between its requests, so the truth lies between the two lengths.
    const double blocks = access.request_blocks;
    const double sharing = std::sqrt(blocks * (blocks + access.run_blocks - 1));
    const double seconds = to_seconds(access.cost.latency) / sharing +
                           access.cost.transfer_seconds(blocks_to_bytes(1));
    if (access.kind == Access::Kind::kRead || access.writes_back) {
      averaged_ = std::min(averaged_, memory_) + blocks;
      hit_seconds_ += (seconds - hit_seconds_) * blocks / averaged_;
    }
    return static_cast<float>(std::min(seconds / hit_seconds_, kMostReward));
  }

  [[nodiscard]] double hit_seconds() const { return hit_seconds_; }
  /// Carries on from an earlier run's unit.
  void resume(double hit_seconds) {
    if (!std::isnormal(hit_seconds) || hit_seconds < 0) return;
    hit_seconds_ = hit_seconds;
    averaged_ = memory_ / kMemoryLaps;
  }

 private:
  static constexpr double kMemoryLaps = 16;
  static constexpr double kMostReward = 100;

  double memory_;
  double averaged_ = 0;  ///< Blocks.
  double hit_seconds_ = 1e-3;
};

}  // namespace tenure
