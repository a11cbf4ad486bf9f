#pragma once

#include "ftl/format/superblock.h"

namespace tenure {

/// Finds the superblock of the latest cache on a zoned device whose first zone is worn. `first` is
/// what reading that zone has given.
Task<Result<Superblock>> search_for_superblock(Device& flash, Result<Superblock> first);

}  // namespace tenure
