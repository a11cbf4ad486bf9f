#pragma once

#include <functional>

#include "ftl/background/collector.h"
#include "ftl/background/destager.h"
#include "ftl/background/housekeeper.h"
#include "ftl/common/bounce_pools.h"
#include "ftl/format/superblock.h"
#include "ftl/store/checkpointer.h"
#include "ftl/store/dram_tier.h"
#include "ftl/store/waiting_blocks.h"

namespace tenure {

/// Builds the parts of one running cache, and connects them. Each uses only parts listed before it.
struct Engine {
  /// For each volume: two of the largest steps, each with a block to spare.
  static constexpr Bytes kBounceMemory = blocks_to_bytes(2 * (kChunkBlocks + 1));
  static Bytes fill_memory(const CacheShape& shape) { return shape.share_of(2_MiB, 512_KiB); }

  Engine(Loop& loop, Device& device, const Superblock& superblock, LogImage& image,
         CacheOptions options, Ledger& ledger);
  Engine(const Engine&) = delete;
  Engine& operator=(const Engine&) = delete;
  ~Engine() { context.cancel_tasks(); }

  /// Drops the volume's blocks that `doomed` picks, and returns how many. It can miss a block that
  /// the collector moves meanwhile.
  Task<uint64_t> drop_blocks(Volume& owner, std::function<bool(const BlockIndex::Entry&)> doomed);
  /// Drops all of the volume's blocks, dirty ones too, and takes it out of the log.
  Task<Status> unbind(Volume& owner);

  /// Whether clean blocks are served and new ones admitted.
  [[nodiscard]] bool is_caching(const Volume& volume) const {
    return volume.mode() != Mode::kPassThrough && !flash.failed();
  }

  Context context;
  Flash flash;
  Journal journal;
  Containers containers;
  VolumeTable volumes;
  Catalog catalog;
  Checkpointer checkpointer;
  Appender appender;
  FlashReader reader;
  DramTier dram;
  WaitingBlocks waiting;
  PinnedRanges pinned;
  Destager destager;
  Collector collector;
  Housekeeper housekeeper;

  RangeLocks request_locks;  ///< Order clients' requests.
  BouncePools bounce;        ///< For unaligned requests. Taken before any lock.
  BufferPool fills;          ///< For disk reads that span cached blocks. Never waited for.
  Gate detaches;
  RecoveryStats recovery;
  uint64_t reads = 0;  ///< Every so many of them wake the collector.

 private:
  void on_flash_failure();
};

}  // namespace tenure
