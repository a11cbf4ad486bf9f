#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <map>
#include <string>
#include <vector>

#include "base/block_key.h"
#include "ftl/common/options.h"

namespace tenure {

/// Collects blocks, in any order, as merged ranges for a report. It keeps at most `limit` ranges.
class RangeSet {
 public:
  explicit RangeSet(size_t limit) : limit_(limit) {}

  void add(BlockKey key);

  /// Exact while no block is added twice after the limit is reached.
  [[nodiscard]] uint64_t blocks() const { return blocks_; }
  [[nodiscard]] bool truncated() const { return truncated_; }
  [[nodiscard]] std::vector<VolumeExtent> extents(
      const std::function<std::string(VolumeId)>& name_of) const;

 private:
  size_t limit_;
  std::map<BlockKey, uint64_t> lengths_;
  uint64_t blocks_ = 0;
  bool truncated_ = false;
};

}  // namespace tenure
