#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <optional>
#include <utility>

#include "base/block_key.h"
#include "base/large_array.h"
#include "base/random.h"

namespace tenure {

/// Maps the low 32 bits of a hash evenly onto [0, size), without a division.
constexpr size_t hash_to_index(uint64_t hash, size_t size) {
  return (uint64_t{static_cast<uint32_t>(hash)} * size) >> 32U;
}

/// Remembers recently seen blocks, cached or not, in four bytes each: when, and a small note.
/// It is lossy: the oldest of a set is forgotten, and one look-up in 500 finds another block.
/// Time is in the caller's unit and wraps at kTimeRange.
class BlockHistory {
 public:
  static constexpr uint32_t kTimeRange = 1U << 12U;
  static constexpr uint32_t kNoteRange = 1U << 7U;

  /// A block's entry, valid until the next visit().
  class Record {
   public:
    Record(uint32_t& entry, bool known, uint32_t now, uint32_t displaced = 0)
        : entry_(entry), known_(known), now_(now), displaced_(displaced) {}

    [[nodiscard]] bool known() const { return known_; }
    /// Time since the last update; 0 for a block that was not known, as is its note.
    [[nodiscard]] uint32_t age() const { return (now_ - entry_) % kTimeRange; }
    [[nodiscard]] uint32_t note() const { return entry_ / kTimeRange % kNoteRange; }
    /// The note of the block that was forgotten to make room for this one.
    [[nodiscard]] std::optional<uint32_t> displaced_note() const {
      if (displaced_ == 0) return std::nullopt;
      return displaced_ / kTimeRange % kNoteRange;
    }
    void update(uint32_t note, uint32_t age = 0) {
      entry_ = (entry_ & kTagMask) | note * kTimeRange | (now_ - age) % kTimeRange;
    }

   private:
    uint32_t& entry_;
    bool known_;
    uint32_t now_;
    uint32_t displaced_;
  };

  explicit BlockHistory(uint64_t blocks) : sets_(set_count(blocks)) {}
  static constexpr uint64_t memory(uint64_t blocks) { return set_count(blocks) * sizeof(Set); }

  /// Finds the block, or makes room for it.
  Record visit(BlockKey key, uint32_t now) {
    const auto [index, tag] = locate(key);
    Set& set = sets_[index];
    const uint32_t way = find_way(set, tag);
    if (way < kWays) return {set[way], true, now};
    uint32_t& entry = set[oldest_way(set, now)];
    return {entry, false, now, std::exchange(entry, tag | now % kTimeRange)};
  }

  struct Sighting {
    uint32_t age = 0;
    uint32_t note = 0;
  };
  /// Looks, and changes nothing.
  [[nodiscard]] std::optional<Sighting> find(BlockKey key, uint32_t now) const {
    const auto [index, tag] = locate(key);
    const uint32_t way = find_way(sets_[index], tag);
    if (way >= kWays) return std::nullopt;
    const uint32_t entry = sets_[index][way];
    return Sighting{(now - entry) % kTimeRange, entry / kTimeRange % kNoteRange};
  }

  void prefetch(BlockKey key) const { sets_.prefetch(locate(key).first); }

  void forget(BlockKey key) {
    const auto [index, tag] = locate(key);
    if (const uint32_t way = find_way(sets_[index], tag); way < kWays) sets_[index][way] = 0;
  }

 private:
  static constexpr uint32_t kWays = 16;
  /// Neighbours share a set, so that a request of several blocks touches few cache lines.
  static constexpr uint64_t kNeighbours = 4;
  static constexpr uint32_t kTagUnit = kTimeRange * kNoteRange;
  static constexpr uint32_t kTagMask = ~(kTagUnit - 1);
  using Set = std::array<uint32_t, kWays>;

  static constexpr uint64_t set_count(uint64_t blocks) { return blocks / kWays + 1; }

  /// The set and the tag. No tag is 0, which marks an unused entry.
  [[nodiscard]] std::pair<size_t, uint32_t> locate(BlockKey key) const {
    const uint64_t hash = mix64(key.bits() / kNeighbours);
    const auto tag =
        static_cast<uint32_t>((hash >> 32U) + key.bits() % kNeighbours * kTagUnit) & kTagMask;
    return {hash_to_index(hash, sets_.size()), tag == 0 ? kTagUnit * kNeighbours : tag};
  }

  // Both scans are free of branches, so that the compiler vectorises them.
  static uint32_t find_way(const Set& set, uint32_t tag) {
    uint32_t found = 0;
    for (uint32_t way = 0; way < kWays; ++way) found |= (set[way] & kTagMask) == tag ? way + 1 : 0;
    return found - 1;
  }
  static uint32_t oldest_way(const Set& set, uint32_t now) {
    int32_t oldest = 0;
    for (uint32_t way = 0; way < kWays; ++way) {
      const uint32_t age = (now - set[way]) % kTimeRange + (set[way] == 0 ? kTimeRange : 0);
      oldest = std::max(oldest, static_cast<int32_t>(age * kWays + way));
    }
    return static_cast<uint32_t>(oldest) % kWays;
  }

  LargeArray<Set> sets_;
};

}  // namespace tenure
