#pragma once

#include <array>
#include <memory>
#include <vector>

#include "ftl/background/collector.h"
#include "ftl/background/destager.h"
#include "ftl/background/housekeeper.h"
#include "ftl/disks/volume.h"
#include "ftl/ssd/containers.h"
#include "ftl/ssd/flash.h"
#include "ftl/ssd/journal.h"
#include "ftl/store/appender.h"
#include "ftl/store/catalog.h"
#include "ftl/store/checkpointer.h"
#include "ftl/store/dram_tier.h"
#include "ftl/store/flash_reader.h"
#include "ftl/store/pinned_ranges.h"
#include "io/buffer_pool.h"
#include "io/task_group.h"

namespace tenure {

/// Entries that a long scan looks at before it lets other work run.
inline constexpr uint32_t kScanStep = 2048;

/// Keeps a failing device from flooding the log: a burst of lines, then one a second.
class ComplaintLimit {
 public:
  bool allow(Instant now) {
    constexpr Duration kInterval = std::chrono::seconds(1);
    constexpr int kBurst = 100;
    const Instant next = std::max(next_, now - kBurst * kInterval) + kInterval;
    if (next > now) return false;
    next_ = next;
    return true;
  }

 private:
  Instant next_ = Instant::min();
};

/// The parts of one running cache. They share a thread, and reach one another through this.
struct Engine {
  static constexpr Bytes kBounceMemory = 4_MiB;

  Engine(Loop& event_loop, Device& device, const Superblock& superblock, LogImage& image,
         CacheOptions cache_options, Ledger& disk_ledger);
  Engine(const Engine&) = delete;
  Engine& operator=(const Engine&) = delete;
  ~Engine();

  static CacheShape shape_of(const Layout& layout, Bytes dram,
                             const std::optional<ZoneGeometry>& zones);

  [[nodiscard]] Volume& volume(VolumeId volume_id) const { return *volume_table[raw(volume_id)]; }
  [[nodiscard]] Volume& volume_of(BlockKey key) const { return volume(key.volume()); }
  Status check_attached(VolumeId volume_id) const;
  Volume& add_volume(VolumeRecord record, Device* disk);
  /// Drops the volume's blocks that `doomed` picks, and returns how many. With the collector
  /// running, a block may move out of its way.
  Task<uint64_t> drop_blocks(Volume& owner, std::function<bool(const BlockIndex::Entry&)> doomed);
  /// Drops all of the volume's blocks, dirty ones too, and takes it out of the log.
  Task<Status> unbind(Volume& owner);
  Task<Status> update_ledgers();

  /// Whether clean blocks are served and new ones admitted.
  [[nodiscard]] bool is_caching() const { return mode != Mode::kPassThrough && !flash.failed(); }
  [[nodiscard]] bool is_running() const { return !stopping && !flash.failed(); }
  [[nodiscard]] Bytes lifetime_written() const {
    return written_before_start + flash.counters.total_written();
  }
  /// The time, after crediting the budget for what has passed.
  Instant tick();

  Loop& loop;
  Ledger& ledger;
  const CacheOptions options;
  const CacheId id;
  const Layout layout;
  const CacheShape shape;
  const Bytes written_before_start;
  const Instant started;
  Instant last_tick;
  Mode mode;
  bool stopping = false;
  RecoveryStats recovery;
  ComplaintLimit complaints;
  /// Signalled whenever room appears or background work ends, and when the cache device fails.
  WaitQueue progress;

  WriteBudget budget;
  std::unique_ptr<Policy> policy;
  Retentions retentions;
  Flash flash;
  Journal journal;
  Checkpointer checkpointer;
  Containers containers;
  Catalog catalog;
  Appender appender;
  FlashReader reader;
  DramTier dram;
  Collector collector;
  Destager destager;
  Housekeeper housekeeper;

  std::array<std::unique_ptr<Volume>, kMaxVolumes> volume_table;  ///< Detached ones stay here.
  std::vector<Volume*> volumes;                                   ///< The bound ones.
  RangeLocks request_locks;                                       ///< Order clients' requests.
  RangeLocks disk_locks;  ///< Order destage against clients' writes to the disk.
  BufferPool bounce;      ///< For unaligned requests. Taken before any lock.
  Gate detaches;

  TaskGroup workers;  ///< Reclaim, destage and housekeeping, which end first.
  TaskGroup tasks;    ///< What they and requests rely on: appends, erasures and the log.

 private:
  void on_flash_failure();
};

}  // namespace tenure
