#pragma once

#include <algorithm>
#include <array>
#include <cstdint>

#include "policies/online/block_history.h"

namespace tenure {

/// Estimates the misses of an ideal LRU cache, with a small one that sees a sample of the blocks.
class SampledLru {
 public:
  explicit SampledLru(uint64_t slots)
      : used_(std::clamp<uint64_t>(slots / 8 / kWays, 1, kSets)),
        weight_(static_cast<uint32_t>((slots + used_ * kWays - 1) / (used_ * kWays))),
        sample_below_(0xFFFFFFFFU / weight_) {}

  /// The misses that this access stands for: none, or a whole sample's.
  uint32_t access(BlockKey key) {
    const uint64_t hash = mix64(~key.bits());
    if (hash >> 32U > sample_below_) return 0;
    Set& set = sets_[hash_to_index(hash, used_)];
    const auto tag = static_cast<uint16_t>(hash | 1U);
    const auto way = static_cast<size_t>(std::ranges::find(set, tag) - set.begin());
    std::copy_backward(set.begin(), set.begin() + std::min(way, kWays - 1),
                       set.begin() + std::min(way + 1, kWays));
    set[0] = tag;
    return way == kWays ? weight_ : 0;
  }

 private:
  static constexpr size_t kWays = 32;
  static constexpr size_t kSets = 128;
  using Set = std::array<uint16_t, kWays>;  // Most recent first.

  size_t used_;
  uint32_t weight_;
  uint32_t sample_below_;
  std::array<Set, kSets> sets_{};
};

}  // namespace tenure
