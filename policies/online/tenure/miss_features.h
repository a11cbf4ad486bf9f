#pragma once

#include <array>
#include <cstdint>

#include "policies/online/tenure/classifier.h"
#include "policies/online/tenure/logistic_model.h"
#include "policies/policy.h"

namespace tenure {

enum class Side : uint8_t { kBefore, kAfter };

/// The block that lies `distance` others away from a miss.
inline BlockKey beside(const Miss& miss, Side side, uint32_t distance) {
  return BlockKey::from_bits(side == Side::kBefore ? miss.first.bits() - 1 - distance
                                                   : miss.first.bits() + miss.blocks + distance);
}

/// How a read relates to those shortly before it. All but `stride` are small levels, 0 for none.
struct ReadPattern {
  uint32_t run = 0;     ///< The length of the sequential run that it continues.
  uint32_t step = 0;    ///< From which side, and how far, the latest read nearby came.
  uint32_t stride = 0;  ///< Blocks from the start of that read to the start of this one.
  uint32_t pace = 0;    ///< How many other reads came between.
  uint32_t crowd = 0;   ///< How many reads lay nearby, below and above.
};

/// The latest reads, of all volumes.
class ReadTrail {
 public:
  struct Read {
    uint64_t first = 0;  ///< The bits of a BlockKey.
    uint32_t blocks = 0;
    uint32_t run_before = 0;
  };

  void add(Read read) { reads_[++count_ % reads_.size()] = read; }
  [[nodiscard]] const Read& latest() const { return reads_[count_ % reads_.size()]; }
  /// Of the latest.
  [[nodiscard]] ReadPattern pattern() const;
  /// Whether the latest begins within an earlier one, or less than `blocks` beyond.
  [[nodiscard]] bool follows_within(uint64_t blocks) const;

 private:
  std::array<Read, 32> reads_{};
  uint64_t count_ = 0;
};

/// Describes the blocks on one side of a miss, nearest first.
class MissFeatures {
 public:
  /// `edge` is the past of the missing block that is nearest to them.
  MissFeatures(const Miss& miss, Side side, ReadTrail::Read read, ReadPattern pattern, Past edge)
      : miss_(miss), side_(side), read_(read), pattern_(pattern), edge_(edge) {}

  /// The next block is cached.
  void skip() { ++cached_; }
  LogisticModel::Features describe(uint32_t distance, Past past);
  /// The class that a block gets if it is not read while it waits, as AccessClass::detail().
  [[nodiscard]] uint32_t unread_detail(Past past, float expected_seeks) const;

 private:
  const Miss& miss_;
  Side side_;
  ReadTrail::Read read_;
  ReadPattern pattern_;
  Past edge_;
  // Of the blocks so far:
  uint32_t cached_ = 0;
  uint32_t unrelated_ = 0;  ///< Their past differs from the missing block's.
  bool any_just_used_ = false;
};

}  // namespace tenure
