#pragma once

#include <memory>

#include "ftl/members.h"
#include "io/device.h"
#include "io/loop.h"
#include "replay/live/target.h"
#include "replay/trace/trace.h"

namespace tenure {

/// The name under which a replay binds its disk. A cache that has it was left by a replay.
inline constexpr const char* kReplayVolume = "tenure-replay";

/// Throws UsageError if a replay cannot run the policy of these settings.
void check_replay_policy(const SimCase& settings);

/// Makes `flash` an empty cache with this plan, whatever it held, and opens it in front of
/// `disk`. Stopping the target writes dirty data to the disk and leaves an empty cache that is
/// bound to no disk. The arguments must outlive it. Throws Failure.
std::unique_ptr<ReplayTarget> open_cache_target(const std::vector<Loop*>& loops, const Trace& trace,
                                                const SimCase& settings, const CachePlan& plan,
                                                Device& flash, Device& disk);

}  // namespace tenure
