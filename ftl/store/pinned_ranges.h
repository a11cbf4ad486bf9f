#pragma once

#include <cstdint>
#include <map>

#include "ftl/common/block_range.h"

namespace tenure {

/// Preloaded ranges, which stay cached until their time is up whatever the policy says.
class PinnedRanges {
 public:
  /// Replaces earlier promises for the same blocks.
  void add(BlockRange range, Instant until);
  [[nodiscard]] bool holds(BlockKey key, Instant now) const {
    return !ranges_.empty() && until(key) > now;
  }
  [[nodiscard]] bool empty() const { return ranges_.empty(); }
  [[nodiscard]] uint64_t blocks() const { return blocks_; }
  /// Forgets some of the ranges whose time is up; repeated calls reach them all.
  void prune(Instant now);

 private:
  struct Promise {
    uint64_t end = 0;
    Instant until;
  };

  [[nodiscard]] Instant until(BlockKey key) const;
  void split_at(uint64_t position);

  std::map<uint64_t, Promise> ranges_;  // By the bits of the first key; no two overlap.
  uint64_t blocks_ = 0;
  uint64_t prune_from_ = 0;
};

}  // namespace tenure
