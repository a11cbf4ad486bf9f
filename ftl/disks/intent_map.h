#pragma once

#include <array>
#include <bitset>
#include <boost/intrusive/list.hpp>
#include <functional>
#include <map>
#include <memory_resource>
#include <vector>

#include "ftl/common/block_range.h"
#include "ftl/ssd/journal.h"

namespace tenure {

/// Marks the blocks of one disk that are being written, so that recovery drops the clean copies
/// there and trusts all others.
///
/// A mark is logged before a write starts, and so before any record that the write leads to. The
/// write waits for the mark to be durable only if the durable log may hold a copy that it outdates.
/// Such a mark is *paid for*: it takes in neighbours and lasts longer, to spare later writes the
/// wait. When there are too many marks, a write marks a whole region, 1/1024 of the disk.
class IntentMap {
 public:
  /// Keeps the range marked while it lives.
  class [[nodiscard]] Writing : public boost::intrusive::list_base_hook<> {
   public:
    Writing(IntentMap& map, BlockRange range);
    Writing(const Writing&) = delete;
    Writing& operator=(const Writing&) = delete;
    ~Writing();

    /// Call once the range's clean copies are dropped, and commit the result before the write.
    /// `cached_blocks` of the volume limits how many neighbours may be put in doubt.
    [[nodiscard]] LogPosition must_be_durable(uint64_t cached_blocks);

   private:
    friend class IntentMap;
    IntentMap& map_;
    BlockRange range_;
    LogPosition marked_at_;
  };

  IntentMap(Context& context, Journal& journal, const VolumeRecord& record);

  /// Takes over the volume's marks from the log. Call it before anything is committed.
  void recover(const MarkedRanges& marks);
  [[nodiscard]] const std::bitset<kIntentRegions>& regions() const { return regions_; }
  [[nodiscard]] bool any() const { return !marks_.empty() || regions_.any(); }
  [[nodiscard]] bool is_marked(BlockKey key) const;
  /// Whether the marks that were not paid for should be cleared early, to keep a crash from
  /// costing more than a small share of the cached blocks.
  [[nodiscard]] bool is_crowded(uint64_t cached_blocks) const;
  /// Clears everything, for a disk that is flushed and may have grown. The caller logs the volume
  /// again.
  void reset(Bytes volume_size);
  /// Keeps all marks, in the larger regions of a larger disk. `log_volume` must log the regions
  /// together with the new size.
  void grow(Bytes volume_size, const std::function<LogPosition()>& log_volume);
  /// For a checkpoint. The regions are in the volume's record.
  void log_again() const;

  void note_drop(BlockKey key, LogPosition position) {
    newest_drop_ = drops_[cell_of(key.block() / kCellBlocks)] = position;
  }
  /// Once this is durable, the log holds no clean copy of the block that has been dropped.
  [[nodiscard]] LogPosition last_drop(BlockKey key) const {
    return drops_[cell_of(key.block() / kCellBlocks)];
  }

  /// Picks the marks to clear: those not paid for and, if `thorough`, others that saw no write
  /// since the last thorough sweep. Returns whether there are any. Then flush the disk and call
  /// end_sweep().
  bool begin_sweep(bool thorough);
  /// Clears them, but for those that were written meanwhile.
  void end_sweep();

 private:
  static constexpr uint64_t kCellBlocks = 4;

  struct Mark {
    uint32_t count = 0;
    bool paid_for = false;
    bool touched = true;
    bool picked = false;
    LogPosition logged_at{};
  };
  using Marks = std::pmr::map<uint64_t, Mark>;  // By first block. No two overlap.

  [[nodiscard]] size_t region_of(uint64_t block) const { return block >> shift_; }
  [[nodiscard]] size_t cell_of(uint64_t group) const { return mix64(group) & (drops_.size() - 1); }
  [[nodiscard]] LogPosition last_drop(BlockRange range) const;
  Marks::iterator first_reaching(uint64_t block);
  LogPosition mark(BlockRange range);
  LogPosition mark_blocks(uint64_t begin, uint64_t end, bool paid_for);
  void pay_for(BlockRange range, uint64_t cached_blocks);
  void touch(BlockRange range);
  Marks::iterator unmark(Marks::iterator mark);

  Context& context_;
  Journal& journal_;
  VolumeId volume_;
  uint64_t blocks_;
  unsigned shift_;
  size_t most_marks_;  // Of all volumes together.

  std::pmr::unsynchronized_pool_resource nodes_;
  Marks marks_{&nodes_};
  std::array<uint64_t, 2> marked_blocks_{};  // By `paid_for`.

  std::bitset<kIntentRegions> regions_;
  std::bitset<kIntentRegions> touched_regions_;
  std::bitset<kIntentRegions> picked_regions_;
  std::array<LogPosition, kIntentRegions> regions_logged_at_{};

  std::vector<LogPosition> drops_;  // By a hash of the block, so some are later than need be.
  LogPosition newest_drop_{};
  boost::intrusive::list<Writing> writings_;
};

}  // namespace tenure
