#pragma once

#include <functional>
#include <optional>

#include "policies/offline/belady.h"
#include "replay/sim/case.h"
#include "replay/trace/trace.h"

namespace tenure {

/// Which of MIN's insertions an offline policy makes.
struct InsertionRule {
  uint32_t least_hits = 1;
  std::optional<uint64_t> page_budget;  ///< For all flash writes over the whole trace.
};

/// The pages that the case's budget earns over the trace. Nothing if it is unlimited.
std::optional<uint64_t> page_budget(const Trace& trace, const SimCase& sim_case);

/// MIN's schedule under the rule. To meet a budget it gives up the insertions with fewest hits,
/// and asks `pages_written` what a schedule costs, garbage collection included.
Schedule choose_insertions(const BlockSequence& sequence, uint32_t capacity, InsertionRule rule,
                           const std::function<uint64_t(const Schedule&)>& pages_written);

}  // namespace tenure
