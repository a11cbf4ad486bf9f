#pragma once

#include <array>
#include <bitset>
#include <boost/intrusive/list.hpp>
#include <optional>
#include <vector>

#include "ftl/common/block_range.h"
#include "ftl/common/context.h"
#include "ftl/common/stats.h"
#include "ftl/format/block_index.h"
#include "ftl/ssd/flash.h"
#include "ftl/store/appender.h"
#include "ftl/store/catalog.h"
#include "io/buffer_pool.h"

namespace tenure {

/// Blocks that were read around, and wait in RAM to be asked for. They leave oldest first, for
/// flash if the policy then wants them.
///
/// A waiting block always equals the block's current data, although no lock covers it. For that,
/// whoever gets an exclusive request lock must call forget() before it changes anything, and no
/// Fetch may begin on blocks for which such a lock is held.
class WaitingBlocks {
 public:
  using Ticket = ReadAroundPlan::Ticket;
  static constexpr size_t kLongestFetch = kChunkBlocks + 2 * size_t{ReadAroundPlan::kReach};

  /// A disk read under way. It learns which of its blocks change meanwhile.
  class Fetch : public boost::intrusive::list_base_hook<
                    boost::intrusive::link_mode<boost::intrusive::auto_unlink>> {
   public:
    Fetch(WaitingBlocks& owner, BlockRange range) : range_(range) {
      owner.fetches_.push_back(*this);
    }
    void outdate(BlockKey key) { outdated_.set(key.bits() - range_.first.bits()); }
    [[nodiscard]] bool is_outdated(BlockKey key) const {
      return outdated_[key.bits() - range_.first.bits()];
    }

   private:
    friend class WaitingBlocks;
    BlockRange range_;
    std::bitset<kLongestFetch> outdated_;
  };

  WaitingBlocks(Context& context, Flash& flash, Catalog& catalog, Appender& appender);
  static Bytes memory_needed(const CacheShape& shape);

  [[nodiscard]] bool enabled() const { return !entries_.empty(); }
  [[nodiscard]] bool holds(BlockKey key) const { return !queue_.empty() && index_.find(key); }
  [[nodiscard]] bool may_hold_near(BlockKey key) const { return index_.may_hold_near(key); }
  /// The block, if it is here. That does not count as a use.
  std::optional<BlockData> peek(BlockKey key) {
    const std::optional<Slot> frame = queue_.empty() ? std::nullopt : index_.find(key);
    return frame ? std::optional<BlockData>(data(*frame)) : std::nullopt;
  }
  /// Copies the block for a client, if it is here. It then leaves with no further offer to flash.
  bool read(BlockKey key, std::span<std::byte, kBlockSize> into);

  /// Frees a frame if none is free. False if the oldest block is due on flash, which has no room
  /// just now.
  [[nodiscard]] bool make_room();
  /// Adds a block that is not here yet. If no frame is free, the oldest block is lost.
  void add(BlockKey key, BlockData block, Ticket ticket);
  void remove(BlockKey key);
  /// The blocks are about to change.
  void forget(BlockRange range);

  /// Memory for a Fetch, or an empty lease if there is not that much to spare.
  BufferPool::Lease try_buffer(size_t blocks);
  /// A bad sector can take a disk seconds to give up on, so a failed fetch is not tried again.
  void note_failed(BlockRange range) { failed_[counters_.failed_reads++ % failed_.size()] = range; }
  [[nodiscard]] bool has_failed(BlockRange range) const;

  [[nodiscard]] ReadAroundStats stats() const;

 private:
  struct Entry : boost::intrusive::list_base_hook<> {
    Ticket ticket = Ticket::kUnwanted;
    std::optional<Placement> due;  // The policy has been asked, and wants it on flash.
  };

  [[nodiscard]] Slot frame_of(const Entry& entry) const {
    return Slot{static_cast<uint32_t>(&entry - entries_.data())};
  }
  std::span<std::byte, kBlockSize> data(Slot frame) {
    return block_at(memory_.span(), flash_.holds_data() ? raw(frame) : 0);
  }
  void release(Slot frame);

  Context& context_;
  Flash& flash_;
  Catalog& catalog_;
  Appender& appender_;
  BlockIndex index_;
  AlignedBuffer memory_;
  std::optional<BufferPool> buffers_;
  std::vector<Entry> entries_;
  boost::intrusive::list<Entry> queue_;  // Oldest first.
  boost::intrusive::list<Entry> free_;
  boost::intrusive::list<Fetch, boost::intrusive::constant_time_size<false>> fetches_;
  std::array<BlockRange, 32> failed_{};
  ReadAroundStats counters_;
};

}  // namespace tenure
