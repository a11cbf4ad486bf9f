#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "replay/trace/trace.h"

namespace tenure {

/// The parts of an address space that a trace touches, which can be packed side by side.
class TouchedRanges {
 public:
  enum class Of : uint8_t { kReads, kReadsAndWrites };

  /// Each request is widened to multiples of `granule`.
  TouchedRanges(const Trace& trace, Of requests, Bytes granule);

  /// Sorted, and with gaps between them.
  [[nodiscard]] std::span<const Extent> ranges() const { return ranges_; }
  [[nodiscard]] Bytes total() const { return total_; }
  /// Where `offset` lies once the gaps are closed: how much of the set is before it.
  [[nodiscard]] Offset packed(Offset offset) const;
  /// The ranges that overlap `extent`.
  [[nodiscard]] std::span<const Extent> overlapping(Extent extent) const;

 private:
  void merge();

  std::vector<Extent> ranges_;
  std::vector<Offset> packed_starts_;
  Bytes total_;
};

/// The smallest extent in multiples of `granule` that covers this one.
constexpr Extent widen_to(Extent extent, Bytes granule) {
  const Offset first{extent.offset.value / granule.count * granule.count};
  const Offset end{(extent.end().value + granule.count - 1) / granule.count * granule.count};
  return {first, end - first};
}

}  // namespace tenure
