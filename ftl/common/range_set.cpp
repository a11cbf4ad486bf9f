#include "ftl/common/range_set.h"

#include <iterator>

namespace tenure {

void RangeSet::add(BlockKey key) {
  const auto after = lengths_.upper_bound(key);
  auto range = after == lengths_.begin() ? lengths_.end() : std::prev(after);
  if (range != lengths_.end() && range->first + range->second > key) return;
  ++blocks_;
  const bool joins_after = after != lengths_.end() && after->first == key + 1;
  if (range != lengths_.end() && range->first + range->second == key) {
    ++range->second;
  } else if (joins_after || lengths_.size() < limit_) {
    range = lengths_.emplace_hint(after, key, 1);
  } else {
    truncated_ = true;
    return;
  }
  if (joins_after) {
    range->second += after->second;
    lengths_.erase(after);
  }
}

std::vector<VolumeExtent> RangeSet::extents(
    const std::function<std::string(VolumeId)>& name_of) const {
  std::vector<VolumeExtent> extents;
  extents.reserve(lengths_.size());
  for (const auto& [first, length] : lengths_) {
    extents.push_back({name_of(first.volume()), {first.offset(), blocks_to_bytes(length)}});
  }
  return extents;
}

}  // namespace tenure
