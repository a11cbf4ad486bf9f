#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>
#include <vector>

#include "base/units.h"

namespace tenure {

/// Latencies in constant memory, with percentiles to within 1%.
class LatencyRecord {
 public:
  void add(Duration latency) {
    const auto nanoseconds = static_cast<uint64_t>(latency.count());
    const auto shift = static_cast<unsigned>(std::bit_width(nanoseconds >> (kPrecision + 1)));
    ++buckets_[(size_t{shift} << kPrecision) + (nanoseconds >> shift)];
    ++count_;
    sum_ += latency;
    max_ = std::max(max_, latency);
  }
  void add(const LatencyRecord& other);

  [[nodiscard]] uint64_t count() const { return count_; }
  /// These require count() > 0.
  [[nodiscard]] Duration mean() const { return sum_ / static_cast<int64_t>(count_); }
  /// The latency that `share` of the requests did not exceed.
  [[nodiscard]] Duration percentile(double share) const;

 private:
  static constexpr unsigned kPrecision = 7;  // Each doubling has 2^7 buckets.

  std::vector<uint64_t> buckets_ = std::vector<uint64_t>(size_t{64} << kPrecision);
  uint64_t count_ = 0;
  Duration sum_{0};
  Duration max_{0};
};

}  // namespace tenure
