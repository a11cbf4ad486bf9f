#pragma once

#include <string>

#include "replay/live/session.h"

namespace tenure {

std::string replay_text(const TraceSummary& trace, const ReplaySetup& setup,
                        const ReplayOutcome& outcome);
/// One object. What was not measured is null.
std::string replay_json(const TraceSummary& trace, const ReplaySetup& setup,
                        const ReplayOutcome& outcome);

}  // namespace tenure
