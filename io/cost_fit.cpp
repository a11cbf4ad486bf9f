#include "io/cost_fit.h"

#include <algorithm>
#include <bit>
#include <cmath>
#include <functional>

namespace tenure {
namespace {

/// Beyond 10 GB/s, a request's size is lost in the noise of its time.
constexpr double kLeastSlope = 1e-10;

double squared(double value) { return value * value; }

}  // namespace

bool CostFit::surely_seeks(Approach approach) const {
  // On a small volume, most random reads fall within kMostReadAhead of some recent one.
  constexpr Bytes kUsualReadAhead = 256_KiB;
  return approach.kind == Approach::Kind::kSeek ||
         (approach.kind == Approach::Kind::kNear &&
          approach.gap >= std::max(kUsualReadAhead, cost_.read_ahead));
}

void CostFit::add(Approach approach, Bytes length, double seconds) {
  const Timing timing{static_cast<double>(length.count), seconds};
  if (approach.kind == Approach::Kind::kSequential) new_sequential_.add(timing);
  if (approach.kind == Approach::Kind::kNear && is_learned()) note_near_read(approach.gap, timing);
  if (surely_seeks(approach)) {
    seeks_.add(timing);
    new_seeks_.add(timing);
  }
}

void CostFit::note_near_read(Bytes gap, Timing timing) {
  constexpr double kKept = 1 - 1.0 / 64;
  NearReads& reads = near_reads_.at(static_cast<size_t>(std::bit_width(gap / kLeastReadAhead)));
  // Even the shortest seek waits for the platter, which takes about half of the latency.
  const bool quick = timing.seconds - timing.bytes * slope_ < to_seconds(cost_.latency) / 4;
  reads = {reads.count * kKept + 1, reads.quick * kKept + (quick ? 1 : 0)};
}

void CostFit::refit() {
  // Apart, because some disks charge sequential requests the latency and some do not.
  compare_sizes(new_seeks_);
  compare_sizes(new_sequential_);
  ++refits_since_slope_;
  weigh_slopes();
  if (!is_learned()) return;
  fit_latency();
  cost_.read_ahead = read_ahead();
}

void CostFit::compare_sizes(Batch& batch) {
  std::array<Timing, 64> sorted{};
  const auto end = std::ranges::copy(batch.all(), sorted.begin()).out;
  std::ranges::sort(sorted.begin(), end, {}, &Timing::bytes);
  for (size_t i = 0; i < batch.size() / 2; ++i) {
    const Timing& small = sorted[i];
    const Timing& large = sorted[batch.size() - 1 - i];
    if (large.bytes < 1.5 * small.bytes) break;
    slopes_.add((large.seconds - small.seconds) / (large.bytes - small.bytes));
  }
  batch.clear();
}

// A Kalman filter. On a hard drive the seeks vary by more than the transfers take, so the rate
// needs thousands of requests; on a disk that charges by the byte it needs a few.
void CostFit::weigh_slopes() {
  if (slopes_.size() < (slope_measured_ ? 16U : 6U)) return;
  const double seen = slopes_.median(std::identity());
  const double spread = slopes_.median([&](double slope) { return std::abs(slope - seen); });
  // The standard error of a median is 1.86 median deviations over the root of the count.
  const double variance = squared(1.86 * spread) / static_cast<double>(slopes_.size()) +
                          squared(0.02 * seen) + squared(kLeastSlope / 10);
  slopes_.clear();
  refits_since_slope_ = 0;

  const double change = seen - slope_;
  const bool surprising = squared(change) > 16 * (slope_variance_ + variance);
  const bool confirmed = !slope_measured_ || change * last_surprise_ > 0;
  last_surprise_ = surprising && !confirmed ? change : 0;
  if (surprising && !confirmed) return;  // Once is noise. Twice, the disk has changed.
  slope_variance_ += squared(surprising ? change : 0.02 * slope_);
  const double gain = slope_variance_ / (slope_variance_ + variance);
  slope_ = std::max(slope_ + gain * change, kLeastSlope);
  slope_variance_ *= 1 - gain;
  slope_measured_ = true;
}

// Requests of one size cannot tell latency from transfer. The rate then stays and the latency takes
// the rest, since that errs towards larger reads, whose times settle the matter.
void CostFit::fit_latency() {
  const double whole = seeks_.median([](Timing timing) { return timing.seconds / timing.bytes; });
  const bool outdated = refits_since_slope_ > 2 && slope_ > 2 * whole;
  if (slope_measured_ ? outdated : slope_ > whole / 2) {
    slope_ = std::max(whole / 2, kLeastSlope);
    slope_variance_ = squared(slope_);
    slope_measured_ = false;
  }
  const double latency =
      seeks_.median([this](Timing timing) { return timing.seconds - timing.bytes * slope_; });
  cost_.latency = Duration(std::llround(std::max(latency, 0.0) * 1e9));
  cost_.bytes_per_second = 1 / slope_;
}

Bytes CostFit::read_ahead() const {
  constexpr double kFewestReads = 6;
  // With next to no latency, noise decides which reads look quick.
  if (cost_.charges_by_the_byte()) return 0_B;
  Bytes reach;
  for (size_t i = 0; i < near_reads_.size(); ++i) {
    const NearReads& reads = near_reads_[i];
    if (reads.count < kFewestReads) continue;
    if (reads.quick < 0.6 * reads.count) break;
    reach = kLeastReadAhead * (uint64_t{1} << i);
  }
  return reach;
}

}  // namespace tenure
