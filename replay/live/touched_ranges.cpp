#include "replay/live/touched_ranges.h"

#include <algorithm>

namespace tenure {

TouchedRanges::TouchedRanges(const Trace& trace, Of requests, Bytes granule) {
  constexpr size_t kFirstMerge = size_t{1} << 16U;
  size_t next_merge = kFirstMerge;
  const std::unique_ptr<TraceSource> source = trace.read();
  for (TraceRequest request; source->next(request);) {
    if (requests == Of::kReads ? request.op != TraceOp::kRead : !request.moves_data()) continue;
    ranges_.push_back(widen_to(request.extent, granule));
    if (ranges_.size() < next_merge) continue;
    merge();
    next_merge = std::max(kFirstMerge, ranges_.size() * 2);
  }
  merge();
  for (const Extent& range : ranges_) {
    packed_starts_.push_back(Offset{} + total_);
    total_ += range.length;
  }
}

void TouchedRanges::merge() {
  std::ranges::sort(ranges_, {}, &Extent::offset);
  size_t kept = 0;
  for (const Extent range : ranges_) {
    if (kept > 0 && range.offset <= ranges_[kept - 1].end()) {
      Extent& last = ranges_[kept - 1];
      last.length = std::max(last.end(), range.end()) - last.offset;
    } else {
      ranges_[kept++] = range;
    }
  }
  ranges_.resize(kept);
}

Offset TouchedRanges::packed(Offset offset) const {
  const auto after = std::ranges::upper_bound(ranges_, offset, {}, &Extent::offset);
  if (after == ranges_.begin()) return {};
  const auto index = static_cast<size_t>(after - ranges_.begin()) - 1;
  return packed_starts_[index] + std::min(offset - ranges_[index].offset, ranges_[index].length);
}

std::span<const Extent> TouchedRanges::overlapping(Extent extent) const {
  const auto first = std::ranges::upper_bound(ranges_, extent.offset, {}, &Extent::end);
  return {first, std::ranges::lower_bound(first, ranges_.end(), extent.end(), {}, &Extent::offset)};
}

}  // namespace tenure
