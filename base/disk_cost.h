#pragma once

#include <array>
#include <chrono>
#include <cstdint>
#include <string_view>

#include "base/units.h"

namespace tenure {

/// A model of the time that a disk spends on a request: its bytes at `bytes_per_second`, plus
/// `latency` unless it begins where the request before it ended.
struct DiskCost {
  Duration latency = std::chrono::milliseconds(8);
  double bytes_per_second = 150e6;
  /// How far beyond a recent read the disk serves another with no latency, by reading ahead itself.
  Bytes read_ahead;

  [[nodiscard]] double transfer_seconds(Bytes length) const {
    return static_cast<double>(length.count) / bytes_per_second;
  }
  /// Whether a seek costs less than a small transfer.
  [[nodiscard]] bool charges_by_the_byte() const {
    return to_seconds(latency) < transfer_seconds(16_KiB);
  }
  bool operator==(const DiskCost&) const = default;
};

/// Where a cost comes from. The default is assumed until there are requests to learn from.
enum class DiskCostSource : uint8_t { kAssumed, kLearned, kGiven };
inline constexpr std::array<std::string_view, 3> kDiskCostSourceNames = {"assumed", "learned",
                                                                         "given"};

}  // namespace tenure
