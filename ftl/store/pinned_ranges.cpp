#include "ftl/store/pinned_ranges.h"

#include <iterator>

namespace tenure {

void PinnedRanges::split_at(uint64_t position) {
  auto range = ranges_.lower_bound(position);
  if (range == ranges_.begin() || (--range)->second.end <= position) return;
  ranges_[position] = range->second;
  range->second.end = position;
}

void PinnedRanges::add(BlockRange range, Instant until) {
  split_at(range.first.bits());
  split_at(range.end_bits());
  auto covered = ranges_.lower_bound(range.first.bits());
  while (covered != ranges_.end() && covered->first < range.end_bits()) {
    blocks_ -= covered->second.end - covered->first;
    covered = ranges_.erase(covered);
  }
  ranges_[range.first.bits()] = {range.end_bits(), until};
  blocks_ += range.count;
}

Instant PinnedRanges::until(BlockKey key) const {
  auto range = ranges_.upper_bound(key.bits());
  if (range == ranges_.begin() || (--range)->second.end <= key.bits()) return Instant::min();
  return range->second.until;
}

void PinnedRanges::prune(Instant now) {
  constexpr int kRangesPerCall = 1024;
  auto range = ranges_.lower_bound(prune_from_);
  for (int seen = 0; seen < kRangesPerCall && range != ranges_.end(); ++seen) {
    if (range->second.until > now) {
      ++range;
    } else {
      blocks_ -= range->second.end - range->first;
      range = ranges_.erase(range);
    }
  }
  prune_from_ = range == ranges_.end() ? 0 : range->first;
}

}  // namespace tenure
