#pragma once

#include "ftl/shards/shard_set.h"

namespace tenure {

/// Until the set stops, once a second: evens out the write budget among the shards of each member,
/// evens out wear among members, and tells the threads what the disks cost.
Task<> keep_in_balance(ShardSet& set);

/// Gives each shard its share of the operator's budget, or the budget of a member that is held
/// back.
void apply_budgets(ShardSet& set);

}  // namespace tenure
