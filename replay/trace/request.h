#pragma once

#include <cstdint>

#include "base/units.h"

namespace tenure {

enum class TraceOp : uint8_t { kRead, kWrite, kDiscard, kFlush };

/// One request of a trace. Its extent is in whole sectors, and empty only for a flush.
struct TraceRequest {
  Duration time{0};
  Extent extent;
  uint32_t device = 0;  ///< Numbered from 0 in order of first appearance.
  TraceOp op = TraceOp::kRead;

  [[nodiscard]] constexpr bool moves_data() const {
    return op == TraceOp::kRead || op == TraceOp::kWrite;
  }
  /// The request touches the 4 KiB blocks from first_block() up to, not including, end_block().
  [[nodiscard]] constexpr uint64_t first_block() const { return extent.offset.value / kBlockSize; }
  [[nodiscard]] constexpr uint64_t end_block() const {
    return (extent.end().value + kBlockSize - 1) / kBlockSize;
  }
  [[nodiscard]] constexpr uint64_t blocks() const { return end_block() - first_block(); }

  constexpr bool operator==(const TraceRequest&) const = default;
};

/// The longest read or write that a trace may hold. Discards may be longer.
inline constexpr Bytes kMaxTraceRequest = 1_GiB;
inline constexpr auto kMaxTraceDuration = std::chrono::days(2 * 365);

/// One pass over a trace.
class TraceSource {
 public:
  virtual ~TraceSource() = default;

  /// False at the end. Throws Failure for input that it cannot read.
  virtual bool next(TraceRequest& request) = 0;
};

}  // namespace tenure
