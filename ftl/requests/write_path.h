#pragma once

#include "ftl/requests/request.h"

namespace tenure {

/// Carries out one step of a write, in whichever way the mode, the policy and the budget say.
Task<Status> write_step(const Request& request, Extent step, std::span<const std::byte> data);

}  // namespace tenure
