#include "policies/online/tenure/read_around_trials.h"

#include <algorithm>
#include <bit>
#include <numbers>

namespace tenure {

size_t ReadAroundTrials::trial_count(const CacheShape& shape) {
  if (shape.read_around_frames == 0) return 0;
  return std::max(std::min(shape.read_around_frames / 4, kMostTrials / shape.shards), 8U);
}

ReadAroundTrials::ReadAroundTrials(const CacheShape& shape, LogisticModel& model)
    : model_(model), frames_(shape.read_around_frames), trials_(trial_count(shape)) {}

uint64_t ReadAroundTrials::memory(const CacheShape& shape) {
  return trial_count(shape) * sizeof(Trial);
}

// While little is fetched, a block could wait for ever, so trials also end after some misses. The
// first ones are short, for a new cache to learn soon.
float ReadAroundTrials::progress(const Trial& trial) const {
  const uint64_t most_misses = std::min<uint64_t>(frames_ / 2, 16 + misses_ / 4) + 1;
  return std::max(
      static_cast<float>(fetched_ - trial.fetched_before) / static_cast<float>(frames_),
      static_cast<float>(misses_ - trial.misses_before) / static_cast<float>(most_misses));
}

ReadAroundTrials::Trial* ReadAroundTrials::note_miss(const Miss& miss) {
  constexpr int kMostEndedAtOnce = 2;
  constexpr double kEagerTrials = 2048;
  constexpr double kSettledRate = 0.125;
  ++misses_;
  for (int i = 0; i < kMostEndedAtOnce && ended_ < begun_; ++i, ++ended_) {
    Trial& oldest = trials_[ended_ % trials_.size()];
    if (progress(oldest) < 1) break;
    end(oldest);
  }

  // The fewer are free, the rarer a new one, which spreads them evenly over the misses.
  const double free =
      1 - static_cast<double>(begun_ - ended_) / static_cast<double>(trials_.size());
  const double rate =
      std::max(kEagerTrials / (kEagerTrials + static_cast<double>(begun_)), kSettledRate);
  if (!random_.chance(std::min(free * free, rate))) return nullptr;
  const size_t index = begun_++ % trials_.size();
  firsts_[index] = miss.first.bits();
  Trial& trial = trials_[index];
  trial.missing_blocks = miss.blocks;
  trial.fetched_before = fetched_;
  trial.misses_before = misses_;
  return &trial;
}

void ReadAroundTrials::end(Trial& trial) {
  constexpr float kKept = 0.998F;
  constexpr float kFewFetched = 64;
  for (Flank& flank : trial.flanks) {
    for (uint32_t distance = flank.blocks; distance-- > 0;) {
      const Candidate& candidate = flank.candidates[distance];
      if (candidate.lacked) model_.train(candidate.features, candidate.saved);
      if (candidate.fetched) ++fetched_in_trials_;
    }
    flank.blocks = flank.used = 0;
  }
  // Fetching 1% more shortens every wait by 1%. What that loses is told by the last doubling of
  // the wait.
  room_price_ = late_savings_ / std::numbers::ln2_v<float> / (fetched_in_trials_ + kFewFetched);
  for (float* sum : {&late_savings_, &fetched_in_trials_}) *sum = *sum < 1e-6F ? 0 : *sum * kKept;
}

void ReadAroundTrials::credit(const ReadTrail::Read& read, BlockKey key) {
  if (!near_) {
    constexpr uint64_t kNear = 4 * ReadAroundPlan::kReach;  // With the miss or the read itself.
    uint64_t near = 0;
    for (size_t i = 0; i < trials_.size(); ++i) {
      near |= static_cast<uint64_t>(read.first + kNear - firsts_[i] < 2 * kNear) << i;
    }
    near_ = near;
  }
  for (uint64_t left = *near_; left != 0; left &= left - 1) {
    const auto index = static_cast<size_t>(std::countr_zero(left));
    Trial& trial = trials_[index];
    const bool before = key.bits() < firsts_[index];
    const uint64_t distance = before ? firsts_[index] - 1 - key.bits()
                                     : key.bits() - firsts_[index] - trial.missing_blocks;
    Flank& flank = trial.flanks[raw(before ? Side::kBefore : Side::kAfter)];
    if (distance >= flank.blocks) continue;
    Candidate& candidate = flank.candidates[distance];
    if (!candidate.lacked || candidate.saved > 0) continue;
    // A stream that is read n blocks at a time costs 1/n of a seek a block, and that is all that
    // the nth block saves.
    candidate.saved = 1 / static_cast<float>(std::max(read.blocks, ++flank.used));
    if (candidate.fetched && progress(trial) > 0.5F) late_savings_ += candidate.saved;
  }
}

}  // namespace tenure
