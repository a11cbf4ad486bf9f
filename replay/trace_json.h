#pragma once

#include <nlohmann/json_fwd.hpp>

#include "replay/trace/trace.h"

namespace tenure {

/// The format, units and totals that were understood, as `sim`, `replay` and `plan` give them.
nlohmann::ordered_json trace_json(const TraceSummary& trace);

}  // namespace tenure
