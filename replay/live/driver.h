#pragma once

#include <optional>

#include "io/loop.h"
#include "replay/live/latency.h"
#include "replay/live/target.h"
#include "replay/live/verifier.h"
#include "replay/progress.h"

namespace tenure {

struct ReplayPace {
  static constexpr uint32_t kMaxDepth = 4096;
  /// The most that the buffers of all requests in flight may take.
  static constexpr Bytes kMaxBuffers = 4_GiB;

  uint32_t depth = 1;           ///< The most requests in flight.
  std::optional<double> speed;  ///< Times the trace's own pace; otherwise as fast as possible.
  uint64_t warm_up = 0;         ///< Requests to run first, unpaced, and leave out of the figures.
};

/// What happened after the warm-up.
struct ReplayResult {
  Duration elapsed{0};
  LatencyRecord reads;
  LatencyRecord writes;
  Bytes read_bytes;
  Bytes written_bytes;
  uint64_t block_reads = 0;
  uint64_t discards = 0;
  uint64_t flushes = 0;
  std::optional<Duration> max_lag;  ///< How late a request started, in a paced replay.
  std::optional<CacheCounts> cache;
  DiskUsage disk_in_warm_up;
  std::optional<Bytes> verified;  ///< In the warm-up too.
};

/// Throws UsageError if the trace cannot be replayed at this pace.
void check_pace(const ReplayPace& pace, const TraceSummary& trace);

/// Sends the trace's requests to the target, and stops at the first error once those in flight
/// have ended. `verifier` is null, or prepared. It does not stop() the target.
///
/// An unpaced, unverified replay of enough depth runs on all `loops`: each sends, in order, the
/// requests that its own thread serves. Any other runs on the first.
Task<Result<ReplayResult>> replay_trace(std::vector<Loop*> loops, const Trace& trace,
                                        ReplayTarget& target, ReplayPace pace, Verifier* verifier,
                                        Progress& progress);

}  // namespace tenure
