#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>
#include <vector>

#include "base/units.h"
#include "ftl/format/shard_table.h"

namespace tenure {

/// Says which shard caches each stripe of a volume. This is part of the on-flash format.
///
/// Stripes step round a circle by the golden ratio, and each shard has an arc as long as its
/// weight. That shares out any run of stripes almost exactly, where a random hash would not.
class StripeMap {
 public:
  explicit StripeMap(const ShardTable& table)
      : stripe_(table.stripe), shift_(std::countr_zero(table.stripe.count)) {
    uint64_t sum = 0;
    for (const ShardTable::Row& row : table.rows) arc_ends_.push_back(sum += row.weight);
  }

  [[nodiscard]] size_t shard_of(Offset offset) const {
    if (arc_ends_.size() == 1) return 0;
    const uint64_t angle = (offset.value >> shift_) * 0x9e3779b97f4a7c15ULL >> 32U;
    return static_cast<size_t>(
        std::ranges::upper_bound(arc_ends_, angle * arc_ends_.back() >> 32U) - arc_ends_.begin());
  }
  /// The start of `extent` that lies in one stripe. With one shard, that is all of it.
  [[nodiscard]] Extent first_piece(Extent extent) const {
    if (arc_ends_.size() == 1) return extent;
    return {extent.offset,
            std::min(extent.length, stripe_ - Bytes{extent.offset.value & (stripe_.count - 1)})};
  }

 private:
  Bytes stripe_;
  int shift_;
  std::vector<uint64_t> arc_ends_;
};

}  // namespace tenure
