#pragma once

#include <cstdint>

#include "ftl/format/layout.h"
#include "ftl/format/page.h"
#include "io/device.h"

namespace tenure {

inline constexpr uint32_t kFormatVersion = 1;

/// Written once, by format_cache().
struct Superblock {
  CacheId id{};
  Layout layout;
  uint32_t damaged_copies = 0;  ///< Of the two, as found by read_superblock().
};

/// Makes the device an empty cache, whatever it held. `id` must be random and not 0. If this is
/// interrupted, the device holds the old cache untouched, no cache, or the new one.
Task<Status> format_cache(Device& flash, Layout layout, CacheId id);

/// Fails with ENODATA if the device holds no cache.
Task<Result<Superblock>> read_superblock(Device& flash);

}  // namespace tenure
