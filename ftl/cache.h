#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "ftl/common/ledger.h"
#include "ftl/common/options.h"
#include "ftl/common/stats.h"
#include "ftl/members.h"
#include "io/loop.h"

namespace tenure {

struct Continuity;
struct ShardSet;

/// The code of a change to a read-only volume.
inline constexpr int kReadOnlyVolume = EPERM;

/// What must hold for a change before it is acknowledged.
enum class Durability : uint8_t {
  kVolatile,
  kOutlastsProcess,  ///< It would survive the death of this process, though not a loss of power.
  kDurable,          ///< FUA.
};

/// SSDs in front of disks, as one or more shards on one or more threads. Requests may come from any
/// of those threads, and end on the one that they came from. All else is for the first, *home*.
///
/// Requests may overlap and be any number. Offsets and lengths are multiples of 512 bytes within
/// the volume, or the request fails with EINVAL. Any buffer will do; one aligned to 4 KiB saves a
/// copy. Call stop() before destruction, unless a crash is what is meant.
class Cache {
 public:
  /// Recovers a formatted cache and binds the disks, which it finds by identity. A new disk is
  /// added; a bound one that is missing is an error. The arguments must outlive the cache.
  static Task<Result<std::unique_ptr<Cache>>> open(std::vector<Loop*> loops, CacheMembers members,
                                                   std::vector<Backing> disks, CacheOptions options,
                                                   Ledger& ledger);
  /// The same for one SSD and one thread.
  static Task<Result<std::unique_ptr<Cache>>> open(Loop& loop, Device& flash,
                                                   std::vector<Backing> disks, CacheOptions options,
                                                   Ledger& ledger);
  /// An empty cache of one member that was never formatted, for devices that hold no data.
  static Task<Result<std::unique_ptr<Cache>>> open_blank(Loop& loop, Device& flash, CachePlan plan,
                                                         std::vector<Backing> disks,
                                                         CacheOptions options, Ledger& ledger);
  /// The memory that a cache takes when it is full.
  static Bytes memory_needed(const CachePlan& plan, const CacheOptions& options,
                             size_t volumes = 1);

  explicit Cache(std::unique_ptr<ShardSet> set);
  ~Cache();

  /// The attached volumes, in the order that they were given. No id ever passes to another disk.
  [[nodiscard]] std::vector<VolumeId> volumes() const;
  [[nodiscard]] Bytes size(VolumeId volume) const;
  /// The thread on which a request at this offset is cheapest. Any thread may ask.
  [[nodiscard]] size_t thread_for(Offset offset) const;

  Task<Status> read(VolumeId id, Offset offset, std::span<std::byte> data);
  Task<Status> write(VolumeId id, Offset offset, std::span<const std::byte> data,
                     Durability durability = Durability::kVolatile);
  /// Makes durable every write, discard and zeroing of the volume that has finished.
  Task<Status> flush(VolumeId id);
  /// Each sector then reads as before or as whatever the disk returns for discarded space.
  Task<Status> discard(VolumeId id, Extent extent, Durability durability = Durability::kVolatile);
  Task<Status> write_zeroes(VolumeId id, Extent extent, bool may_unmap,
                            Durability durability = Durability::kVolatile);
  /// Runs that follow one another from the start of `extent`: from one to `most_runs`, and perhaps
  /// too few to cover it, since the work is bounded. They meet at multiples of 4 KiB. A hole or a
  /// zero is the disk's, where the cache has nothing else, and no finished write has made it
  /// untrue.
  Task<Result<std::vector<Allocation>>> allocation(VolumeId id, Extent extent, size_t most_runs);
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
  /// For every volume, also those that had a mode of their own. Leaving write-back starts writing
  /// dirty data out in the background.
  Task<Status> set_mode(Mode mode);

  Task<Status> set_options(VolumeId id, VolumeOptions options);
  void set_budget(BudgetSpec budget);
  /// While a member is suspect its dirty data is written out, and it takes no more in any mode.
  void set_suspect(size_t member, bool suspect);

  /// Follows the volume's device to its larger size.
  Task<Status> grow(VolumeId id);

  // These two may hold all requests while they stop the shards and open them again. Of the other
  // calls for home, only stats() and stop_detaching() may overlap them. They fail with EBUSY if
  // that cannot be done now. After any failure the cache goes on as before, unless breakdown() says
  // why.

  /// Adds a disk, or gives an awaited volume its disk. Only the second holds requests, as a rule.
  Task<Result<VolumeId>> attach(Backing disk);
  /// Is given true to record durably that the next start is to use the new SSD, and false to take
  /// that back. A start may use either SSD at that time.
  using Commit = std::function<Task<Status>(bool)>;
  /// Formats the new SSD and moves to it. But for a mirror's leg that is out of service, it first
  /// writes out all dirty data, and takes no more until it ends. Afterwards it uses only the
  /// devices of members().
  Task<Status> replace(Replacement replacement, Commit commit);
  /// Why replace() would refuse at once, if it would. It tries the disks and the ledger.
  Task<Status> check(const Replacement& replacement);
  [[nodiscard]] const CacheMembers& members() const;
  /// If this is an error, the shards could not be opened again, and all that is left is stop().
  [[nodiscard]] Status breakdown() const;

  /// `handler` is called if the volume's disk loses a flush, on any thread, before any client is
  /// told.
  void on_lost_writes(VolumeId volume, const std::function<void()>& handler);
  /// Waits until buffered blocks are on flash and no reclaim is under way.
  Task<Status> drain();
  /// Blocks until each other thread has ended its turn.
  [[nodiscard]] CacheStats stats() const;

  /// Refuses detaches and replacements from now on, and ends those that are still writing dirty
  /// data out.
  Task<> stop_detaching();
  /// Waits for requests, and leaves a cache that restarts warm. Dirty data stays on flash.
  Task<Status> stop();

 private:
  struct Handover;

  Task<Result<VolumeId>> add_disk(Backing disk);
  [[nodiscard]] VolumeId new_id();
  Task<Status> write_out_and_replace(Replacement& replacement, const Commit& commit);
  /// Holds requests, and stops the shards.
  Task<Result<Handover>> pause();
  Task<Status> reopen(const Handover& handover, CacheMembers members, std::optional<Backing> more);
  /// Reopens the cache as it was, unless it is open, and lets requests go on.
  Task<> resume(Handover& handover);
  Task<Status> reopen_with(std::optional<Backing> more);

  std::unique_ptr<ShardSet> set_;  // Null from pause() to reopen().
  std::unique_ptr<Continuity> continuity_;
};

}  // namespace tenure
