#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "policies/offline/block_sequence.h"

namespace tenure {

/// One version of a block in a cache, from its write until it leaves.
struct Stay {
  Step start = 0;
  Step last_use = 0;   ///< Its last hit, or `start`.
  Step end = kNoStep;  ///< When it is replaced, overwritten or discarded.
  uint32_t hits = 0;
  uint32_t place = 0;          ///< Which of the cache's places it takes.
  bool evicted_early = false;  ///< It left while a read of it was still to come.
};

/// Stays in order of their start. No two that overlap in time share a place.
using Schedule = std::vector<Stay>;

[[nodiscard]] uint64_t total_hits(std::span<const Stay> stays);

/// Belady's rule: evict the block whose next read is furthest away. A block that is overwritten or
/// discarded before it is read again counts as never read; of those, the longest idle goes first.
class Belady {
 public:
  /// The sequence must outlive this. Requires capacity > 0.
  Belady(const BlockSequence& sequence, uint32_t capacity);

  /// Farthest-in-Future, which stores every miss and every write.
  [[nodiscard]] Schedule store_all() const { return run(false, nullptr); }
  /// MIN, which does not store a block that would be the next to go. No schedule has more hits.
  [[nodiscard]] Schedule read_around() const { return run(true, nullptr); }
  /// MIN with no insertions but those of `chosen`. What they leave free keeps them for longer.
  [[nodiscard]] Schedule only(std::span<const Stay> chosen) const;

 private:
  [[nodiscard]] Schedule run(bool may_bypass, const std::vector<bool>* allowed) const;

  const BlockSequence& sequence_;
  uint32_t capacity_;
  std::vector<Step> next_read_;
};

/// The stays with at least this many hits.
[[nodiscard]] Schedule with_hits(Schedule stays, uint32_t least);
/// The `count` stays with most hits. Among equals the later ones are kept.
[[nodiscard]] Schedule most_useful(Schedule stays, size_t count);

/// What a cache knows about blocks that it still holds and will never serve again.
struct Foresight {
  bool trim = true;                    ///< It frees a block that nobody will read.
  bool copy_forward_reduction = true;  ///< It frees a block that will be evicted before its read.

  /// When the block's space becomes garbage, or kNoStep.
  [[nodiscard]] Step release(const Stay& stay) const {
    const bool foreseen = stay.evicted_early ? copy_forward_reduction : trim;
    return foreseen ? stay.last_use : stay.end;
  }
};

/// Indexes of the stays that are ever released, in that order. Ties go in order of start.
[[nodiscard]] std::vector<uint32_t> release_order(std::span<const Stay> stays, Foresight foresight);

}  // namespace tenure
