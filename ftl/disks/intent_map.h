#pragma once

#include <array>
#include <bitset>

#include "ftl/common/block_range.h"
#include "ftl/ssd/journal.h"

namespace tenure {

/// Marks the regions of one disk that are being written, so that recovery drops the clean blocks
/// there and trusts all others.
///
/// A mark is logged before a write starts, and so before any record that the write leads to. The
/// write waits for the mark to be durable only if the durable log may hold a copy that it outdates.
class IntentMap {
 public:
  using Regions = std::bitset<kIntentRegions>;

  /// Keeps the range's regions marked while it lives.
  class [[nodiscard]] Writing {
   public:
    Writing(IntentMap& map, BlockRange range);
    Writing(const Writing&) = delete;
    Writing& operator=(const Writing&) = delete;
    ~Writing();

    /// What to commit before the write, once the clean copies of its blocks are dropped.
    [[nodiscard]] LogPosition must_be_durable() const;

   private:
    IntentMap& map_;
    size_t first_;
    size_t last_;
  };

  IntentMap(Journal& journal, const VolumeRecord& record);

  [[nodiscard]] const Regions& marked() const { return marked_; }
  [[nodiscard]] bool is_marked(BlockKey key) const { return marked_[region_of(key)]; }
  /// Starts afresh, for a disk that may have grown. The caller logs the volume again.
  void reset(Bytes volume_size);

  void note_drop(BlockKey key, LogPosition position) {
    regions_[region_of(key)].last_drop = position;
  }
  /// Once this is durable, the log holds no clean copy of the block that has been dropped.
  [[nodiscard]] LogPosition last_drop(BlockKey key) const {
    return regions_[region_of(key)].last_drop;
  }

  /// The marked regions that saw no write since the last call.
  Regions take_idle();
  /// Call with the result of take_idle() after flushing the disk. Spares those written meanwhile.
  void unmark(const Regions& idle);

 private:
  struct Region {
    LogPosition marked_at{};
    LogPosition last_drop{};
    uint32_t writers = 0;
  };

  [[nodiscard]] size_t region_of(BlockKey key) const { return key.block() >> shift_; }

  Journal& journal_;
  VolumeId volume_;
  unsigned shift_;
  Regions marked_;
  Regions touched_;
  std::array<Region, kIntentRegions> regions_{};
};

}  // namespace tenure
