#pragma once

#include <optional>
#include <string>

#include "ftl/members.h"
#include "io/nvme_health.h"
#include "replay/live/driver.h"

namespace tenure {

/// A whole replay on real devices.
struct ReplaySetup {
  std::string disk;                  ///< The target, or the cache's backing disk.
  std::optional<std::string> cache;  ///< Nothing for a bare target.
  /// The cache's settings. A `cache_size` of 0 takes the size that the device was formatted with,
  /// or else all of it.
  SimCase settings;
  bool container_size_given = false;
  bool shards_given = false;
  uint32_t threads = 1;
  ReplayPace pace;
  bool verify = false;
  bool overwrite = false;
  bool wrap = false;
};

/// An NVMe drive's own logs, before and after. They cover the warm-up too.
struct DriveWear {
  NvmeIdentity identity;
  NvmeHealth before;
  NvmeHealth after;
};

struct ReplayOutcome {
  ReplayResult result;
  std::optional<CachePlan> plan;
  std::optional<DiskUsage> disk;  ///< After the warm-up, and until the cache has stopped.
  std::optional<DriveWear> wear;  ///< Of the cache device, or of a bare target.
};

/// Opens and checks the devices, fits the trace to the disk, and replays it. Throws Failure.
ReplayOutcome run_replay(const Trace& trace, const ReplaySetup& setup);

}  // namespace tenure
