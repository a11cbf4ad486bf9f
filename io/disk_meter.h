#pragma once

#include <array>
#include <cstdint>
#include <optional>

#include "base/disk_work.h"

namespace tenure {

enum class Direction : uint8_t { kRead, kWrite };

/// The last reads of a disk, as a drive's cache keeps them: one for each stream.
class RecentReads {
 public:
  /// Notes a read. If it begins within an earlier one or less than `reach` beyond its end, it takes
  /// that one's place, and the result is how far beyond.
  std::optional<Bytes> follow(Extent read, Bytes reach);

 private:
  static constexpr size_t kStreams = 32;

  std::array<Extent, kStreams> reads_{};  // The newest first.
};

/// Adds up the work of a disk that serves requests in the order in which they are given here.
class DiskMeter {
 public:
  void add(Direction direction, Extent extent, const DiskCost& cost) {
    bool seeks = extent.offset != head_;
    if (direction == Direction::kRead && cost.read_ahead > 0_B &&
        reads_.follow(extent, cost.read_ahead)) {
      seeks = false;
    }
    head_ = extent.end();
    ++work_.requests;
    work_.seeks += seeks ? 1 : 0;
    work_.bytes += extent.length;
    work_.accrued_seconds +=
        (seeks ? to_seconds(cost.latency) : 0) + cost.transfer_seconds(extent.length);
  }

  /// Where the last request ended.
  [[nodiscard]] Offset head() const { return head_; }
  [[nodiscard]] const DiskWork& work() const { return work_; }

 private:
  DiskWork work_;
  Offset head_{UINT64_MAX};
  RecentReads reads_;
};

}  // namespace tenure
