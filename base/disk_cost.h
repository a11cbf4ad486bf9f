#pragma once

#include <chrono>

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
  bool operator==(const DiskCost&) const = default;
};

}  // namespace tenure
