#pragma once

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "ftl/cache.h"

// What `flush` and `detach` do to an open cache, in the daemon and without it.

namespace tenure {

class UblkFrontEnd;

struct WriteOutProgress {
  Bytes written;
  Bytes total;  ///< What was dirty at the start.
};
/// Called about twice a second while dirty data is being written.
using OnProgress = std::function<void(WriteOutProgress)>;

struct FlushOutcome {
  WriteOutReport report;
  Bytes dirty;  ///< Afterwards: what failed, and what clients wrote meanwhile.
};

Task<FlushOutcome> flush_cache(Loop& loop, Cache& cache, const OnProgress& on_progress);

struct DetachRequest {
  std::optional<std::string> volume;  ///< Absent for all.
  bool force = false;
};

struct DetachOutcome {
  struct Volume {
    VolumeStats stats;  ///< From just before.
    DetachReport report;

    [[nodiscard]] bool detached() const { return report.write_out.status.ok(); }
  };

  Status status;
  std::vector<Volume> volumes;
  size_t remaining = 0;  ///< Volumes still attached.
};

/// Tries every volume that is asked for. `ublk` is null unless the volumes are block devices.
Task<DetachOutcome> detach_volumes(Loop& loop, Cache& cache, UblkFrontEnd* ublk,
                                   const DetachRequest& request, const OnProgress& on_progress);

}  // namespace tenure
