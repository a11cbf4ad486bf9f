#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "ftl/common/ledger.h"
#include "ftl/common/options.h"
#include "ftl/common/stats.h"
#include "io/loop.h"

namespace tenure {

struct Engine;

struct DetachReport {
  WriteOutReport write_out;  ///< Its status is an error if the volume is still attached.
  Status aftermath;          ///< What went wrong once the volume could no longer stay attached.
  Bytes lost;                ///< Dirty data that a forced detach gave up.
};

/// One cache device in front of its disks. Everything here runs on the loop's thread.
///
/// Requests may overlap and be any number. Offsets and lengths are multiples of 512 bytes within
/// the volume, or the request fails with EINVAL. Any buffer will do; one aligned to 4 KiB saves a
/// copy. Call stop() before destruction, unless a crash is what is meant.
class Cache {
 public:
  /// Recovers a formatted cache and binds the disks, which it finds by identity. A new disk is
  /// added; a bound one that is missing is an error. The arguments must outlive the cache.
  static Task<Result<std::unique_ptr<Cache>>> open(Loop& loop, Device& flash,
                                                   std::vector<Backing> disks, CacheOptions options,
                                                   Ledger& ledger);
  /// An empty cache that was never formatted, for devices that hold no data.
  static Task<Result<std::unique_ptr<Cache>>> open_blank(Loop& loop, Device& flash, Layout layout,
                                                         std::vector<Backing> disks,
                                                         CacheOptions options, Ledger& ledger);
  /// The memory that a cache takes when it is full.
  static Bytes memory_needed(const Layout& layout, const CacheOptions& options);
  /// What each volume after the first adds to that, at most.
  static Bytes memory_for_a_volume();

  explicit Cache(std::unique_ptr<Engine> engine);
  ~Cache();

  /// The attached volumes, in the order that they were given.
  [[nodiscard]] std::vector<VolumeId> volumes() const;
  [[nodiscard]] Bytes size(VolumeId volume) const;

  Task<Status> read(VolumeId id, Offset offset, std::span<std::byte> data);
  /// For FUA, follow it with flush().
  Task<Status> write(VolumeId id, Offset offset, std::span<const std::byte> data);
  /// Makes durable every write, discard and zeroing of the volume that has finished.
  Task<Status> flush(VolumeId id);
  /// Each sector then reads as before or as whatever the disk returns for discarded space.
  Task<Status> discard(VolumeId id, Extent extent);
  Task<Status> write_zeroes(VolumeId id, Extent extent, bool may_unmap);
  /// Brings the range into the cache, as far as room and budget allow.
  Task<Status> prefetch(VolumeId id, Extent extent);
  /// Like prefetch(), but waits for room and budget, and keeps the range for `retention` from
  /// now. Fails with ENOSPC beyond three quarters of the cache, and with ECANCELED at stop().
  Task<Status> preload(VolumeId id, Extent extent, Duration retention);

  /// Writes to the disks all that is dirty now, and ends even while clients go on writing.
  Task<WriteOutReport> destage_all();
  /// Writes the volume's dirty data out and unbinds its disk; later requests fail with ENODEV.
  /// With `force` it gives up what cannot be written.
  Task<DetachReport> detach(VolumeId id, bool force);
  /// Leaving write-back starts writing dirty data out in the background.
  Task<Status> set_mode(Mode mode);
  void set_budget(BudgetSpec budget);

  /// Whether every finished write would outlast this process without a flush.
  [[nodiscard]] bool writes_outlast_process() const;
  /// `handler` is called if the volume's disk loses a flush, before any client is told.
  void on_lost_writes(VolumeId volume, std::function<void()> handler);
  /// Waits until buffered blocks are on flash and no reclaim is under way.
  Task<Status> drain();
  [[nodiscard]] CacheStats stats() const;

  /// Refuses detaches from now on, and ends those that are still writing dirty data out.
  Task<> stop_detaching();
  /// Waits for requests, and leaves a cache that restarts warm. Dirty data stays on flash.
  Task<Status> stop();

 private:
  std::unique_ptr<Engine> engine_;
};

}  // namespace tenure
