#pragma once

#include <cstdint>
#include <optional>
#include <string>

namespace tenure::testing {

/// Bugs that the simulator can plant, to show that it finds them.
enum class Sabotage : uint8_t {
  kNone,
  kDroppedBarrier,
  kEarlyTrim,
  kLostTombstone,
  kIdleTwin,     ///< One copy of a mirror is never flushed.
  kLateWrite,    ///< A write that was given up does not hold back newer ones.
  kLostWakeup,   ///< The caller of a request that was given up is never told.
  kSharedQueue,  ///< All disks take turns, so one that hangs holds up the others.
};

inline bool concerns_hangs(Sabotage bug) {
  return bug == Sabotage::kLateWrite || bug == Sabotage::kLostWakeup ||
         bug == Sabotage::kSharedQueue;
}

/// One cache and its disks through many starts. The seed decides everything else.
struct Scenario {
  uint64_t seed = 0;
  uint32_t crashes = 20;
  uint32_t max_requests = 100;  ///< Between two crashes.
  Sabotage sabotage = Sabotage::kNone;
  /// Cut the power at exactly this turn of the loop, counted from the second start, and at no
  /// other. That start ends with a clean stop, so a sweep covers recovery and shutdown too.
  std::optional<uint64_t> crash_at_turn;
  bool narrated = false;  ///< Log each request.
};

/// How much happened, as proof that a run was not idle.
struct Coverage {
  uint64_t crashes = 0;
  uint64_t crashes_in_recovery = 0;
  uint64_t crashes_in_shutdown = 0;
  uint64_t clean_stops = 0;
  uint64_t requests = 0;
  uint64_t dirty_blocks_recovered = 0;
  uint64_t clean_blocks_recovered = 0;
  uint64_t erasures = 0;
  uint64_t checkpoints = 0;
  uint64_t cache_failures = 0;
  uint64_t failed_requests = 0;
  uint64_t timeouts = 0;
  uint64_t read_around_used = 0;  ///< Blocks.
  uint64_t read_around_stored = 0;
  uint64_t read_around_failures = 0;
  uint64_t sharded_starts = 0;
  uint64_t starts_without_a_member = 0;
  uint64_t degraded_mirrors = 0;  ///< At the end of a start.
  uint64_t rebuilds = 0;
  uint64_t stale_copies_refused = 0;

  bool operator==(const Coverage&) const = default;
};

/// Runs the real engine. Returns the first broken invariant, or nothing, and adds to `coverage`.
std::string simulate(const Scenario& scenario, Coverage& coverage);

}  // namespace tenure::testing
