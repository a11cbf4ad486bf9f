#include "replay/live/latency.h"

#include <cmath>

namespace tenure {

void LatencyRecord::add(const LatencyRecord& other) {
  for (size_t i = 0; i < buckets_.size(); ++i) buckets_[i] += other.buckets_[i];
  count_ += other.count_;
  sum_ += other.sum_;
  max_ = std::max(max_, other.max_);
}

Duration LatencyRecord::percentile(double share) const {
  const double rank = std::max(1.0, std::ceil(share * static_cast<double>(count_)));
  uint64_t seen = 0;
  for (size_t i = 0; i < buckets_.size(); ++i) {
    seen += buckets_[i];
    if (static_cast<double>(seen) < rank) continue;
    const size_t shift = std::max<size_t>(i >> kPrecision, 1) - 1;
    const uint64_t top = ((i - (shift << kPrecision) + 1) << shift) - 1;
    return std::min(max_, Duration(top));
  }
  return max_;
}

}  // namespace tenure
