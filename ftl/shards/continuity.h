#pragma once

#include "ftl/shards/request_gate.h"
#include "ftl/shards/shard_set.h"
#include "io/mutex.h"

namespace tenure {

/// What a Cache keeps when it stops its shards and opens others.
struct Continuity {
  explicit Continuity(const ShardSet& set) : gate(set.loops), changes(set.home) {}

  RequestGate gate;
  Mutex changes;            ///< Held while volumes are added or the shards are exchanged.
  bool stopping = false;    ///< No such change may begin.
  uint32_t generation = 0;  ///< Of the last volume that was attached.
  CacheStats last_stats;    ///< Of the last shards. The counts go on from there.
  Status breakdown;         ///< Why there will be none again.
};

}  // namespace tenure
