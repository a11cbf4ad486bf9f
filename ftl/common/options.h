#pragma once

#include <chrono>
#include <optional>
#include <string>

#include "base/budget_spec.h"
#include "base/disk_cost.h"
#include "base/mode.h"
#include "io/device.h"
#include "policies/registry.h"

namespace tenure {

/// A backing disk, and the name that it is served under (at most 255 bytes).
struct Backing {
  std::string name;
  Device* device = nullptr;
};

struct CacheOptions {
  Mode mode = Mode::kWriteThrough;
  PolicyRecipe policy;
  BudgetSpec budget;
  Bytes dram;
  /// What a request costs each disk. Without it, that is learned for each.
  std::optional<DiskCost> disk_cost;
  bool trim = true;  ///< TRIM reclaimed containers. Zones are always reset.
  /// Writers wait beyond this share of the cache. Destage starts at three quarters of it.
  double max_dirty_share = 0.6;
  /// Writers are slowed while a disk has lacked a write for longer. Destage starts at half of it.
  Duration max_dirty_age = std::chrono::minutes(5);
  /// In write-back, a sequential run goes to the disk once it is this long. 0 for never.
  Bytes sequential_cutoff = 4_MiB;
  /// For rescue: keep dirty data although its disk changed, the ledger names another cache, or
  /// part of the metadata log is lost. With one disk bound and one given, they need not match.
  bool force = false;
  /// Drop the blocks, dirty ones too, of bound disks that are not among those given.
  bool forget_missing = false;
  /// Open a cache whose device takes no more writes, out of service, to write its dirty data out.
  bool accept_read_only = false;
};

/// A range of one volume.
struct VolumeExtent {
  std::string volume;
  Extent extent;

  bool operator==(const VolumeExtent&) const = default;
};

}  // namespace tenure
