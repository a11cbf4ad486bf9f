#pragma once

#include "ftl/requests/request.h"

namespace tenure {

/// Serves one step of a read, and admits what the policy wants of it.
Task<Status> read_step(const Request& request, Extent step, std::span<std::byte> data);

/// Brings one step of a prefetch into the cache. It waits for room.
Task<Status> prefetch_step(const Request& request, Extent step);

}  // namespace tenure
