#pragma once

#include <array>
#include <cstdint>
#include <span>
#include <vector>

#include "policies/damage.h"
#include "policies/online/block_history.h"
#include "policies/policy.h"

namespace tenure {

struct DareSettings {
  double delta = 0;  ///< The share of block reads that may miss.
  DamagePolynomial damage;
};

/// Estimates request rates by class of block, and solves DARE-Delta's retention problem for them.
/// Rates and retentions are per lap: as many block reads as the cache has slots.
class DarePlanner {
 public:
  static constexpr double kLongestMeanRetention = 64;

  struct Terms {
    double mean_retention = 0;
    float value = 0;  ///< Request rate times the cost of a miss. The least is evicted first.
  };

  DarePlanner(uint64_t slots, DareSettings settings);
  static uint64_t memory(uint64_t slots);

  /// Counts the access if it is a read, and returns the terms of the block's class.
  const Terms& observe(const Access& access);
  void note_write(double retention) { damage_ += settings_.damage(retention); }
  /// A container had to go before its time.
  void note_eviction() { last_eviction_ = now_; }
  void note_cached(int64_t blocks) { cached_ += blocks; }
  [[nodiscard]] double longest_mean_retention() const;
  [[nodiscard]] double now() const { return now_; }

  [[nodiscard]] std::vector<std::byte> save() const;
  void restore(std::span<const std::byte> state);
  [[nodiscard]] std::vector<PolicyGauge> gauges() const;

 private:
  static constexpr size_t kClasses = 8;

  /// Blocks with about as many recent reads, by powers of two.
  struct RateEstimate {
    double blocks = 0;
    double reads = 0;    ///< A fading sum, as is `waiting`.
    double waiting = 0;  ///< Blocks times laps.
    double rate = 0;
  };

  void estimate_rates(double laps);
  void steer(double laps);
  void judge_feasibility(double turnovers, bool cramped);
  void solve();

  DareSettings settings_;
  double laps_per_read_;
  BlockHistory history_;
  Random random_{2};
  std::array<RateEstimate, kClasses> estimates_{};
  std::array<Terms, kClasses> terms_{};
  double log_multiplier_ = 0;
  double now_ = 0;
  double last_eviction_ = -1e9;
  double damage_ = 0;
  uint64_t reads_ = 0;
  uint32_t round_misses_ = 0;
  double recent_misses_ = 0;  ///< A fading sum, as is `recent_reads_`.
  double recent_reads_ = 0;
  /// Misses beyond the target. It fades slowly, as `lasting_reads_` does.
  double lasting_excess_ = 0;
  double lasting_reads_ = 0;
  int64_t cached_ = 0;
  double shortfall_turnovers_ = 0;
  bool feasible_ = true;
  bool warned_ = false;
};

}  // namespace tenure
