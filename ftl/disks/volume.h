#pragma once

#include <memory>
#include <optional>
#include <string>

#include "ftl/common/context.h"
#include "ftl/common/flush_group.h"
#include "ftl/common/ledger.h"
#include "ftl/common/options.h"
#include "ftl/common/stats.h"
#include "ftl/disks/disk_watch.h"
#include "ftl/disks/intent_map.h"
#include "ftl/disks/progress_notes.h"
#include "ftl/ssd/flash.h"
#include "ftl/ssd/journal.h"
#include "io/gate.h"
#include "io/mutex.h"

namespace tenure {

/// What clients can address of a disk.
inline Bytes usable_size(const DeviceInfo& disk) {
  return disk.size - disk.size % disk.sector_size;
}

/// One backing disk, and what the cache knows about it.
class Volume {
 public:
  /// `disk` is null for a volume that is absent, or is only being forgotten.
  Volume(Context& context, Flash& flash, Journal& journal, VolumeRecord record, Device* disk);

  [[nodiscard]] VolumeId id() const { return record_.id; }
  [[nodiscard]] const std::string& name() const { return record_.name; }
  [[nodiscard]] Bytes size() const { return record_.size; }
  [[nodiscard]] bool is_absent() const { return disk_ == nullptr; }
  [[nodiscard]] Device& disk() const { return *disk_; }
  /// What a request to the disk costs, as far as is known now.
  [[nodiscard]] DiskCost cost() const { return disk_ != nullptr ? disk_->cost() : DiskCost(); }
  /// Where the disk's last request ended, and another can begin without a seek. Other shards move
  /// it at any time.
  [[nodiscard]] Offset head() const { return disk_->head(); }
  /// A last block that the disk holds only part of is never cached.
  [[nodiscard]] bool is_cacheable(BlockKey key) const {
    return key.block() < record_.size.count / kBlockSize;
  }
  [[nodiscard]] VolumeRecord record() const;
  [[nodiscard]] VolumeStats stats() const;

  /// Takes the disk's present name and size, with no region marked, and logs that.
  void rebind(const std::string& name);
  /// Takes the disk's larger size, under any load, and logs that.
  void grow();
  /// Its shares apply to this engine's slots.
  void configure(const VolumeOptions& options);
  [[nodiscard]] Mode mode() const { return mode_; }
  [[nodiscard]] uint64_t least_blocks() const { return least_blocks_; }
  [[nodiscard]] uint64_t most_blocks() const { return most_blocks_; }
  void set_fingerprint(Fingerprint fingerprint) { record_.fingerprint = fingerprint; }

  Task<Status> read(Offset offset, std::span<std::byte> data);
  Task<Status> write(Offset offset, std::span<const std::byte> data);
  /// Counts and logs a failed disk operation, and returns it.
  Status count_error(Status status);

  /// Bracket each change of the disk that a client's FLUSH must cover.
  void begin_client_write() { ++client_writes_begun_; }
  void end_client_write() { ++client_writes_ended_; }
  /// Flushes those changes. Once a flush has failed with any outstanding, it fails for ever. One
  /// that was only given up has lost nothing.
  Task<Status> flush_client_writes();
  [[nodiscard]] bool lost_client_writes() const { return !lost_writes_.ok(); }

  /// For the engine's own writes; see FlushGroup.
  [[nodiscard]] uint64_t flush_failures() const { return flushes_->failures(); }
  Task<Status> flush(uint64_t failures_before);

  /// Commits records that clients will rely on, and tells the ledger that the log has them.
  Task<Status> commit(LogPosition position);
  /// Call before a disk write that makes clean copies stale, with the position of the records that
  /// invalidate them. Commits those or, if the cache has failed, sets `missed_writes` in the
  /// ledger.
  Task<Status> outdate_clean_copies(LogPosition position);
  /// Brings the ledger up to date with the mode, the dirty data and the health of the cache.
  Task<Status> update_ledger();
  /// Of the last attempt.
  const Status& ledger_status() const { return ledger_status_; }
  /// The same, but stores the entry even if only the log's progress has changed.
  Task<Status> rewrite_ledger();
  /// The same again, but a failure leaves the entry in force, and so costs no client anything.
  Task<Status> renew_ledger();
  /// Whether write-back may make a block dirty now.
  [[nodiscard]] bool accepts_dirty() const;

  std::function<void()> on_lost_writes;
  IntentMap intents;
  Gate requests;
  DiskWatch watch;
  VolumeCounters counters;
  uint64_t cached_blocks = 0;
  uint64_t dirty_blocks = 0;
  LogPosition last_dirty_record{};  ///< What a FLUSH must commit.
  Slot trim_hand{};      ///< Where Catalog next looks for a block beyond the greatest share.
  bool closing = false;  ///< Takes no more dirty data.
  bool detached = false;
  /// The cache is stopping, and the disk has flushed all that it was given.
  bool is_at_rest = false;

 private:
  [[nodiscard]] LedgerEntry wanted_ledger_entry() const;
  Task<Status> store_in_ledger(LedgerEntry flags);
  Task<Status> outrun_lost_copy();

  Context& context_;
  Flash& flash_;
  Journal& journal_;
  VolumeRecord record_;
  Device* disk_;
  Mode mode_;
  uint64_t least_blocks_ = 0;
  uint64_t most_blocks_ = UINT64_MAX;
  std::optional<FlushGroup> flushes_;
  uint64_t client_writes_begun_ = 0;
  uint64_t client_writes_ended_ = 0;
  uint64_t client_writes_flushed_ = 0;
  Status lost_writes_;
  Status ledger_status_;
  uint64_t lost_copies_outrun_ = 0;
  std::optional<LedgerEntry> in_ledger_;  // Its flags. Nothing while they are uncertain.
  Mutex ledger_mutex_;
  ProgressNotes notes_;
};

}  // namespace tenure
