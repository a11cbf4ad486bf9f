#pragma once

#include <optional>
#include <vector>

#include "ftl/common/ledger.h"
#include "ftl/common/options.h"
#include "ftl/disks/evidence.h"
#include "ftl/format/log_image.h"
#include "io/loop.h"

namespace tenure {

/// How one disk is taken on, and how much of what the cache holds for it can be believed.
struct Binding {
  enum class Trust : uint8_t { kAll, kDirtyOnly, kNothing };

  /// Whether a clean block may stay, as far as Trust::kAll goes.
  [[nodiscard]] bool vouches_for(Slot slot, BlockKey key) const;
  /// The volume has no disk, and stays in the cache as it is.
  [[nodiscard]] bool is_absent() const {
    return disk.device == nullptr && trust != Trust::kNothing;
  }

  [[nodiscard]] const std::string& identity() const {
    return disk.device != nullptr ? disk.device->info().identity : record.identity;
  }

  Backing disk;  ///< Without a device, for a volume that is absent or is to be forgotten.
  VolumeRecord record;
  Trust trust = Trust::kAll;
  bool is_new = false;
  bool named_by_operator = false;  ///< By CacheOptions::replace.
  bool changed = false;            ///< Someone else has written the disk.
  bool had_other_cache = false;    ///< That was another cache of this host.
  /// The entry that the ledger must hold for the disk before the log is written, but for its epoch.
  std::optional<LedgerEntry> first_entry;
  uint64_t last_epoch = 0;  ///< The highest that the ledger knows this cache to have taken.
  DiskEvidence evidence;    ///< Of the disk as it is now.
  /// If nothing shows that the whole disk is unchanged: the first slot that there was no time to
  /// compare with it. Clean blocks from there on stay only within `unmounted`.
  std::optional<Slot> unchecked_from;
  std::vector<Extent> unmounted;  ///< Filesystems that nobody else has mounted, by offset.
};

/// Matches the disks with the cache's volumes, or refuses where data could be lost. Writes
/// nothing. The result has the disks in their order, then the volumes that have none.
Task<Result<std::vector<Binding>>> bind_disks(Loop& loop, const LogImage& image, CacheId cache,
                                              std::vector<Backing> disks,
                                              const CacheOptions& options, Ledger& ledger);

/// The same for one disk that a running cache has no volume for. The caller chooses its id.
Task<Result<Binding>> bind_new_disk(Loop& loop, CacheId cache, Backing disk,
                                    const CacheOptions& options, Ledger& ledger);

/// The epoch of this start: above that of every copy of the cache that the ledger knows of.
uint64_t next_epoch(const LogImage& image, const std::vector<Binding>& bindings);

}  // namespace tenure
