#pragma once

#include <optional>
#include <string>

#include "ftl/format/layout.h"
#include "ftl/members.h"
#include "io/device.h"
#include "io/loop.h"

// What keeps a replay from destroying data that somebody wants.

namespace tenure {

bool is_regular_file(const std::string& location);

/// Whether the location is a regular file with only zeroes and what replays wrote.
bool is_scratch_file(const std::string& location);

/// Throws UsageError, naming --overwrite, unless the location is a scratch file.
void require_scratch(const std::string& location);

/// Creates the file, sparse, if it is missing, and grows it if it is empty. Throws Failure.
void provide_sparse_file(const std::string& path, Bytes size);

/// Checks that a replay may erase the cache device, and gives the plan of the cache that it
/// holds, if any. Without `overwrite` it must be a regular file that is blank, an unused cache, or
/// a replay's cache. A cache with someone's dirty data is always refused. Throws Failure.
std::optional<CachePlan> claim_cache(Loop& loop, Device& flash, const std::string& path,
                                     bool overwrite);

}  // namespace tenure
