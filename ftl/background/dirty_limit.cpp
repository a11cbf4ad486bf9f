#include "ftl/background/dirty_limit.h"

#include <algorithm>

namespace tenure {
namespace {

// Until a disk has been measured, it is taken for a spinning one under random writes.
constexpr double kAssumedWritesPerSecond = 250;

// A small batch measures mostly the flush, so it may raise the estimate but barely lowers it.
void update_rate(double& per_second, uint64_t count, double seconds) {
  const double rate = static_cast<double>(count) / seconds;
  const double weight = rate > per_second ? 0.25 : std::min(0.5, static_cast<double>(count) / 128);
  per_second += weight * (rate - per_second);
}

}  // namespace

// A block waits up to half the age limit for its pass to begin. The pass has the other half, less
// a margin.
DirtyLimit::DirtyLimit(Duration max_age)
    : seconds_(0.4 * to_seconds(max_age)),
      blocks_per_second_(kAssumedWritesPerSecond),
      runs_per_second_(kAssumedWritesPerSecond) {}

uint64_t DirtyLimit::allowed(uint64_t blocks, uint64_t runs) const {
  constexpr double kLeast = 16;
  constexpr double kMost = 1e15;
  double rate = blocks_per_second_;
  if (runs > 0) {
    rate =
        std::min(rate, runs_per_second_ * static_cast<double>(blocks) / static_cast<double>(runs));
  }
  return static_cast<uint64_t>(std::clamp(rate * seconds_, kLeast, kMost));
}

void DirtyLimit::observe(const BatchFigures& batch) {
  if (batch.written == 0) return;
  const double seconds = std::max(1e-6, to_seconds(batch.took));
  update_rate(blocks_per_second_, batch.written, seconds);
  update_rate(runs_per_second_, batch.runs, seconds);
}

}  // namespace tenure
