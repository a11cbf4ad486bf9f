#pragma once

#include "ftl/shards/shard_set.h"

namespace tenure {

/// Adds up the shards. It blocks home until each other thread has ended its turn.
CacheStats joint_stats(const ShardSet& set);

/// Lets the counts go on from those of the shards that the process had before.
void add_earlier_counts(CacheStats& now, const CacheStats& earlier);

}  // namespace tenure
