#pragma once

#include "ftl/common/options.h"
#include "ftl/members.h"
#include "io/device.h"
#include "replay/progress.h"
#include "replay/sim/case.h"
#include "replay/trace/trace.h"

namespace tenure {

/// How a case's cache is divided. Throws UsageError if the cache is too small.
CachePlan plan_for(const SimCase& sim_case);

/// The engine's options for a case, which `sim` and `replay` share.
CacheOptions cache_options_for(const SimCase& sim_case, PolicyRecipe policy);

/// Runs the real engine on a simulated clock, one request at a time. The trace is volume 0, and
/// the policy sees its reads and writes in order. `flash` holds no data, never waits, and has
/// plan_for(sim_case).device_size(0) bytes.
SimResult simulate_engine(const Trace& trace, const SimCase& sim_case, PolicyRecipe policy,
                          Device& flash, Progress& progress);

}  // namespace tenure
