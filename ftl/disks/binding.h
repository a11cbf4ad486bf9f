#pragma once

#include <optional>
#include <vector>

#include "ftl/common/ledger.h"
#include "ftl/common/options.h"
#include "ftl/format/log_image.h"

namespace tenure {

/// How one disk is taken on, and how much of what the cache holds for it can be believed.
struct Binding {
  enum class Trust : uint8_t { kAll, kDirtyOnly, kNothing };

  Backing disk;  ///< Without a device, for a volume that is to be forgotten.
  VolumeRecord record;
  Trust trust = Trust::kAll;
  bool is_new = false;
  bool changed = false;  ///< Someone else has written the disk.
  std::optional<LedgerEntry> in_ledger;
};

/// Matches the disks with the cache's volumes, or refuses where data could be lost. Writes
/// nothing. The result has the disks in their order, then the volumes to forget.
Task<Result<std::vector<Binding>>> bind_disks(const LogImage& image, CacheId cache,
                                              std::vector<Backing> disks,
                                              const CacheOptions& options, Ledger& ledger);

}  // namespace tenure
