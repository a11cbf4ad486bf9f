#pragma once

#include <cstdint>
#include <iterator>
#include <map>
#include <utility>

#include "ftl/format/log_format.h"

namespace tenure {

/// The blocks that a series of MarkRecords leaves marked.
class MarkedRanges {
 public:
  void apply(const MarkRecord& record) {
    const uint64_t end = record.first.bits() + record.count;
    clear(record.first.bits(), end);
    if (record.marked) ends_[record.first.bits()] = end;
  }
  void clear(VolumeId volume) {
    const uint64_t first = BlockKey(volume, 0).bits();
    clear(first, first + (uint64_t{1} << BlockKey::kBlockBits));
  }
  [[nodiscard]] bool contains(BlockKey key) const {
    const auto after = ends_.upper_bound(key.bits());
    return after != ends_.begin() && std::prev(after)->second > key.bits();
  }
  /// The bits of each range's first key, and of the key after its last. No two overlap.
  [[nodiscard]] const std::map<uint64_t, uint64_t>& ranges() const { return ends_; }

 private:
  void clear(uint64_t begin, uint64_t end) {
    split_at(begin);
    split_at(end);
    ends_.erase(ends_.lower_bound(begin), ends_.lower_bound(end));
  }
  void split_at(uint64_t position) {
    auto range = ends_.lower_bound(position);
    if (range == ends_.begin() || (--range)->second <= position) return;
    ends_[position] = std::exchange(range->second, position);
  }

  std::map<uint64_t, uint64_t> ends_;
};

}  // namespace tenure
