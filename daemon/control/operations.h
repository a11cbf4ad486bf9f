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
  Bytes total;            ///< What was dirty at the start.
  bool rebuilds = false;  ///< The amounts are those of a mirror's rebuild instead.
};
/// Called about twice a second while dirty data is being written.
using OnProgress = std::function<void(WriteOutProgress)>;

/// Reports what is written out, of one volume or all, until it is cancelled.
Task<> report_progress(Loop& loop, const Cache& cache, std::optional<VolumeId> only,
                       const OnProgress& on_progress);

/// What the operator is told after any change to a running daemon.
struct ChangeNotice {
  bool kept = true;  ///< The next start will have it, even with the configuration as it is.
  std::vector<std::string> config_lines;
  std::vector<std::string> config_notes;  ///< How other kinds of file spell some of those lines.
  std::vector<std::string> notes;
};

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
  std::vector<std::string> config_lines;  ///< If the configuration would attach one again.
  size_t remaining = 0;                   ///< Volumes still attached.
};

/// Tries every volume that is asked for. `ublk` is null unless the volumes are block devices.
Task<DetachOutcome> detach_volumes(Loop& loop, Cache& cache, UblkFrontEnd* ublk,
                                   const DetachRequest& request, const OnProgress& on_progress);

}  // namespace tenure
