#pragma once

#include <cstdint>
#include <vector>

#include "ftl/format/layout.h"
#include "ftl/format/page.h"
#include "ftl/format/shard_table.h"
#include "io/device.h"

namespace tenure {

inline constexpr uint32_t kFormatVersion = 2;

/// The head of one shard's slice of a cache device.
struct Superblock {
  CacheId id{};
  Layout layout;
  ShardTable table;
  uint16_t shard = 0;                 ///< Which row of the table this slice is.
  uint32_t version = kFormatVersion;  ///< The lower of the two copies'.
  uint32_t damaged_copies = 0;        ///< Of the two, as found by read_superblock().
};

/// The first step of a format, so that a half-erased cache is never taken for one.
Task<Status> erase_superblock(Device& flash);

/// Fails if a worn zone, which no format can erase, holds a superblock or a log page of that cache.
/// Call it before a format that reuses an id: they would pass for the new ones.
Task<Status> refuse_remains_of(CacheId id, Device& flash);

/// Makes the device an empty cache, whatever it held. `id` must be random and not 0. If this is
/// interrupted, the device holds the old cache untouched, no cache, or the new one.
Task<Status> format_cache(Device& flash, Superblock superblock);
/// The same for a cache of one shard.
Task<Status> format_cache(Device& flash, Layout layout, CacheId id);

/// Rewrites copies that are damaged or of an older version, one at a time, so that a crash leaves
/// one intact. Call it before the log is written. A zoned device cannot do this, and is left as it
/// is.
Task<Status> renew_superblock(Device& flash, Superblock superblock);

/// What the log of a zoned device repeats of it.
std::vector<std::byte> superblock_fields(const Superblock& superblock);
Result<Superblock> superblock_from_fields(std::span<const std::byte> fields,
                                          const DeviceInfo& device);

/// Fails with ENODATA if the device holds no cache. If the first zone of a zoned device is worn,
/// the log has the last word.
Task<Result<Superblock>> read_superblock(Device& flash);

}  // namespace tenure
