#pragma once

#include <cstddef>

#include "daemon/front_ends/front_end_stats.h"
#include "ftl/cache.h"

namespace tenure {

/// A client's request, whichever front end it came through.
struct BlockRequest {
  RequestKind kind = RequestKind::kRead;
  VolumeId volume{};
  Extent extent;
  std::byte* data = nullptr;  ///< The extent's bytes, for a read or a write.
  bool fua = false;
  bool may_unmap = true;
  bool outlasts_process = false;  ///< A change must, even without FUA.
};

/// Has the cache carry the request out, and counts it.
Task<Status> execute(Loop& loop, Cache& cache, FrontEndStats& stats, BlockRequest request);

}  // namespace tenure
