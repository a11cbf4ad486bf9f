#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "ftl/common/stats.h"
#include "ftl/disks/binding.h"
#include "ftl/format/superblock.h"
#include "io/loop.h"

namespace tenure {

struct Engine;
class StripeMap;

/// One engine with its slice of an SSD. It is made, used and destroyed on its loop's thread.
///
/// Cache describes the operations. It also checks extents, and keeps each within the shard's
/// stripes.
class Shard {
 public:
  /// What a start has learned about a shard before it writes anything.
  struct Found {
    Superblock superblock;
    std::unique_ptr<LogImage> image;
    Status flash_health;  ///< If this is an error, the shard starts out of service.
    std::vector<Binding> bindings;
  };
  /// Asks all shards whether to go on. False unless every one says yes.
  using Agreement = std::function<Task<bool>(bool)>;

  static Task<Result<std::unique_ptr<Shard>>> start(Loop& loop, Device& flash, Found found,
                                                    CacheOptions options, Ledger& ledger);
  static Bytes memory_needed(const Layout& layout, const CacheOptions& options, size_t volumes);

  Shard(std::unique_ptr<StandInZones> stand_ins, std::unique_ptr<Engine> engine);
  ~Shard();

  /// Follows start(), once that has ended for all shards: takes up work only if all have started.
  Task<> run(bool all_have_started);

  /// `run_before` is the length of the sequential run that the request continues.
  Task<Status> read(VolumeId id, Offset offset, std::span<std::byte> data, Bytes run_before);
  Task<Status> write(VolumeId id, Offset offset, std::span<const std::byte> data, Bytes run_before);
  Task<Status> flush(VolumeId id);
  Task<Status> discard(VolumeId id, Extent extent);
  Task<Status> write_zeroes(VolumeId id, Extent extent, bool may_unmap);
  Task<Status> prefetch(VolumeId id, Extent extent);
  Task<Status> preload(VolumeId id, Extent extent, Duration retention);

  /// What the disk says of an extent, in whichever stripes.
  Task<Result<std::vector<Allocation>>> disk_allocation(VolumeId id, Extent extent);
  struct HoleCheck {
    Offset start;  ///< Of a block.
    std::span<const Allocation> map;
    size_t most_runs = 0;
    const StripeMap& stripes;
    size_t shard = 0;
  };
  /// The map, or its beginning, with data wherever this shard holds a block that is dirty or not
  /// all zeroes.
  Task<Result<std::vector<Allocation>>> check_holes(VolumeId id, HoleCheck check);

  [[nodiscard]] std::vector<VolumeId> volumes() const;
  Task<WriteOutReport> destage_all();
  /// Calls `agree` at most once, when its dirty data is written out, and detaches if all agree.
  Task<DetachReport> detach(VolumeId id, bool force, Agreement agree);
  /// An id that it has never used, if one is left.
  [[nodiscard]] std::optional<VolumeId> unused_id() const;
  Task<Status> attach(Binding binding);
  /// Follows the size of the volume's device.
  Task<> grow(VolumeId id);
  Task<Status> configure(VolumeId id, VolumeOptions options);
  void set_suspect(bool suspect);
  /// Up to date with the time that has passed.
  WriteBudget& budget();
  [[nodiscard]] Bytes lifetime_written() const;

  /// Whether every finished write of the volume would outlast this process without a flush.
  [[nodiscard]] bool writes_outlast_process(VolumeId id) const;
  void on_lost_writes(VolumeId volume, std::function<void()> handler);
  /// Flushes the volume's disk and stores its record, needed or not, as a start would.
  Task<Status> rehearse_start(VolumeId id);
  Task<Status> drain();
  [[nodiscard]] CacheStats stats() const;

  Task<> stop_detaching();
  /// The first half of a stop: afterwards the shard writes no disk.
  Task<Status> quiesce();
  /// After that: whether the disk has flushed all of this shard's writes. Clear it if not of all.
  bool& is_at_rest(VolumeId id);
  /// The second half, for when no shard writes a disk any more.
  Task<Status> close();

 private:
  std::unique_ptr<StandInZones> stand_ins_;  // The engine's device, if that is zoned.
  std::unique_ptr<Engine> engine_;
};

}  // namespace tenure
