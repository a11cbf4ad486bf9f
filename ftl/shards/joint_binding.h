#pragma once

#include <vector>

#include "ftl/shards/shard_set.h"

namespace tenure {

/// Decides, once for the whole cache, which disk is which volume and what to trust, and fills in
/// each shard's bindings. It writes nothing. The disks come first in each, in the order of
/// `set.volumes`.
Task<Status> bind_together(ShardSet& set, std::vector<Shard::Found>& found,
                           const std::vector<CacheOptions>& options);

/// The same for a disk that running shards have no volume for. One binding does for all of them.
Task<Result<Binding>> bind_one_more(ShardSet& set, Backing disk);

/// With no SSD at all, only the ledger can show that a disk has all its data.
Task<Status> check_servable_without_ssds(ShardSet& set, const Device& disk);

}  // namespace tenure
