#pragma once

#include "ftl/shards/shard_set.h"

namespace tenure {

/// Adds up the shards. It blocks home until each other thread has ended its turn.
CacheStats joint_stats(const ShardSet& set);

}  // namespace tenure
