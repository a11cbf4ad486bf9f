#include "policies/online/tenure/miss_features.h"

#include <algorithm>
#include <bit>

#include "policies/online/tenure/age.h"

namespace tenure {
namespace {

uint32_t doublings(uint64_t value, uint32_t most = 64) {
  return std::min(static_cast<uint32_t>(std::bit_width(value)), most);
}

/// Two levels for each doubling.
uint32_t half_doublings(uint32_t value) {
  const uint32_t width = doublings(value);
  return value < 4 ? value : 2 * width - 2 + (value >> (width - 2) & 1U);
}

/// 0 for a block that is not known, then rising with the time since its last access.
uint32_t staleness(Past past) {
  return past.known ? 1 + (doublings(past.age / Past::kAgeStep) + 1) / 2 : 0;
}

/// How a block's last access relates to that of the missing block.
enum class Kinship : uint8_t {
  kBothNew,
  kOnlyThisKnown,
  kOnlyThatKnown,
  kTogether,
  kSoonAfter,
  kSoonBefore,
  kLongAfter,
  kLongBefore,
};

Kinship kinship(Past block, Past missing) {
  if (!missing.known) return block.known ? Kinship::kOnlyThisKnown : Kinship::kBothNew;
  if (!block.known) return Kinship::kOnlyThatKnown;
  const uint32_t apart = std::max(block.age, missing.age) - std::min(block.age, missing.age);
  if (apart <= Past::kAgeStep) return Kinship::kTogether;
  const bool before = block.age > missing.age;
  if (apart <= kTicksPerLap / 8) return before ? Kinship::kSoonBefore : Kinship::kSoonAfter;
  return before ? Kinship::kLongBefore : Kinship::kLongAfter;
}

}  // namespace

ReadPattern ReadTrail::pattern() const {
  constexpr uint64_t kNear = 256;
  const Read& read = latest();
  ReadPattern pattern;
  if (read.run_before > 0) pattern.run = 1 + doublings(read.run_before, 8) / 2;
  uint32_t below = 0;
  uint32_t above = 0;
  for (uint32_t back = 1; back < reads_.size(); ++back) {
    const Read& other = reads_[(count_ - back) % reads_.size()];
    if (other.first + kNear - read.first > 2 * kNear) continue;
    const bool rising = other.first <= read.first;
    ++(rising ? below : above);
    if (pattern.step != 0) continue;
    const Read& lower = rising ? other : read;
    pattern.stride = static_cast<uint32_t>((rising ? read : other).first - lower.first);
    const uint32_t gap = pattern.stride - std::min(lower.blocks, pattern.stride);
    pattern.step = 1 + 2 * ((doublings(gap) + 1) / 2) + (rising ? 1 : 0);
    pattern.pace = 1 + (doublings(back - 1, 3) + 1) / 2;
  }
  pattern.crowd = 4 * doublings(below, 3) + doublings(above, 3);
  return pattern;
}

bool ReadTrail::follows_within(uint64_t blocks) const {
  return std::ranges::any_of(reads_, [&](const Read& other) {
    return &other != &latest() && latest().first - other.first < other.blocks + blocks;
  });
}

LogisticModel::Features MissFeatures::describe(uint32_t distance, Past past) {
  using Model = LogisticModel;
  constexpr uint64_t kAreaBlocks = 1024;
  const uint64_t block = beside(miss_, side_, distance).bits();
  const uint32_t fine = 2 * half_doublings(distance) + raw(side_);
  const uint32_t medium = 2 * doublings(distance / 2) + raw(side_);
  const uint32_t coarse = 2 * (doublings(distance / 2) / 2) + raw(side_);
  const uint32_t size = doublings(read_.blocks, 7);
  const Kinship kin = kinship(past, edge_);
  const auto along = static_cast<uint32_t>(
      side_ == Side::kBefore ? read_.first + read_.blocks - 1 - block : block - read_.first);
  const bool in_step = pattern_.stride > read_.blocks && along % pattern_.stride < read_.blocks;
  const uint32_t alignment = std::max(doublings(block ^ miss_.first.bits(), 8), 3U);
  const uint64_t area = miss_.first.bits() / kAreaBlocks;

  const Model::Features features = {
      Model::feature(1, fine, size, pattern_.run > 0),
      Model::feature(2, coarse, staleness(past), past.frequency),
      Model::feature(3, coarse, kin, doublings(unrelated_, 3), staleness(edge_) / 2),
      Model::feature(4, medium, pattern_.step, in_step),
      Model::feature(5, coarse, pattern_.crowd, pattern_.pace),
      Model::feature(6, coarse, pattern_.run, doublings(cached_, 3), any_just_used_),
      Model::feature(7, side_, alignment, size, kin == Kinship::kTogether),
      Model::sparse_feature((2 * area + raw(side_)) * 2 + (past.known ? 1 : 0)),
  };
  if (kin != Kinship::kBothNew && kin != Kinship::kTogether) ++unrelated_;
  any_just_used_ |= past.known && past.age < kTicksPerLap / 16;
  return features;
}

uint32_t MissFeatures::unread_detail(Past past, float expected_seeks) const {
  constexpr uint32_t kPromises = 7;
  constexpr uint32_t kHistories = 5;
  static_assert(kHistories * kPromises == AccessClass::kDetails);
  uint32_t history = past.known ? 1 + std::min((past.frequency + 1) / 2, 2U) : 0;
  if (history >= 2 && kinship(past, edge_) == Kinship::kTogether) history = kHistories - 1;
  return history * kPromises +
         doublings(static_cast<uint32_t>(1024 * expected_seeks), kPromises - 1);
}

}  // namespace tenure
