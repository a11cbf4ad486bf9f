#pragma once

#include "ftl/shards/shard_set.h"
#include "io/allocation.h"

namespace tenure {

/// Cache::allocation(), for an extent that is not empty and lies within the volume. Any thread may
/// ask.
Task<Result<AllocationMap>> joint_allocation(ShardSet& set, SharedVolume& volume, Extent extent,
                                             size_t most_runs);

}  // namespace tenure
