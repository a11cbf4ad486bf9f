#pragma once

#include <array>
#include <cstdint>
#include <optional>

#include "base/large_array.h"
#include "base/random.h"
#include "policies/online/tenure/logistic_model.h"
#include "policies/online/tenure/miss_features.h"
#include "policies/policy.h"

namespace tenure {

/// Follows the blocks around a sample of misses, fetched or not, for as long as they would have
/// waited in RAM. Then it teaches the model what share of a seek each saved or would have saved.
class ReadAroundTrials {
 public:
  struct Candidate {
    LogisticModel::Features features{};
    float saved = 0;
    bool lacked = false;  ///< The cache did not have it.
    bool fetched = false;
  };
  struct Flank {
    uint32_t blocks = 0;
    uint32_t used = 0;
    std::array<Candidate, ReadAroundPlan::kReach> candidates;  ///< Nearest first.
  };
  struct Trial {
    uint32_t missing_blocks = 0;
    uint64_t fetched_before = 0;
    uint64_t misses_before = 0;
    std::array<Flank, 2> flanks;  ///< By Side.
  };

  ReadAroundTrials(const CacheShape& shape, LogisticModel& model);
  static uint64_t memory(const CacheShape& shape);

  /// Ends trials that are due, and perhaps begins one, whose flanks the caller then fills in.
  Trial* note_miss(const Miss& miss);
  void note_fetched(uint32_t blocks) { fetched_ += blocks; }

  void begin_read() { near_.reset(); }
  /// The read needs this block, and would have missed it but for read-around.
  void credit(const ReadTrail::Read& read, BlockKey key);

  /// The seeks that other blocks fail to save because one more enters RAM.
  [[nodiscard]] float room_price() const { return room_price_; }

 private:
  static constexpr uint32_t kMostTrials = 64;

  static size_t trial_count(const CacheShape& shape);
  /// From 0 to 1, when it is due.
  [[nodiscard]] float progress(const Trial& trial) const;
  void end(Trial& trial);

  LogisticModel& model_;
  uint32_t frames_;
  LargeArray<Trial> trials_;                    ///< A ring.
  std::array<uint64_t, kMostTrials> firsts_{};  ///< The first missing block of each.
  std::optional<uint64_t> near_;                ///< A bit for each trial near the read under way.
  uint64_t begun_ = 0;
  uint64_t ended_ = 0;
  uint64_t misses_ = 0;
  uint64_t fetched_ = 0;
  float late_savings_ = 0;  ///< By fetched blocks, in the second half of their wait.
  float fetched_in_trials_ = 0;
  float room_price_ = 0;
  Random random_{3};
};

}  // namespace tenure
