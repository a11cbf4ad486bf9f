#pragma once

#include <chrono>
#include <functional>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "base/budget_spec.h"
#include "base/disk_cost.h"
#include "base/mode.h"
#include "base/volume_options.h"
#include "ftl/format/shard_table.h"
#include "io/device.h"
#include "io/disk_survey.h"
#include "policies/registry.h"

namespace tenure {

/// A backing disk, and the name that it is served under (at most 255 bytes).
struct Backing {
  std::string name;
  Device* device = nullptr;
  VolumeOptions options;
  /// This process has had it open since the cache stopped, so nobody else has written it.
  bool stayed_open = false;
};

/// Which part of a cache one engine is.
struct CachePart {
  uint32_t shards = 1;
  /// An engine reads nothing beyond a request's stripes.
  Bytes stripe = ShardTable::kDefaultStripe;
  std::function<bool(uint64_t block)> owns = [](uint64_t /*block*/) { return true; };
  size_t number = 0;  ///< Among the shards.
};

struct CacheOptions {
  Mode mode = Mode::kWriteThrough;
  PolicyRecipe policy;
  BudgetSpec budget;
  Bytes dram;
  /// What a request costs each disk. Without it, that is learned for each.
  std::optional<DiskCost> disk_cost;
  /// Whether a policy that can is to read around misses.
  bool read_around = true;
  bool trim = true;  ///< TRIM reclaimed containers. Zones are always reset.
  /// Writers wait beyond this share of the cache. Destage starts at three quarters of it.
  double max_dirty_share = 0.6;
  /// Writers are slowed while a disk has lacked a write for longer. Destage starts at half of it.
  Duration max_dirty_age = std::chrono::minutes(5);
  /// In write-back, a sequential run goes to the disk once it is this long. 0 for never.
  Bytes sequential_cutoff = 4_MiB;
  /// How long a start may compare clean blocks with disks that nothing else shows to be unchanged.
  /// Those that are left are dropped, unless `trust_disks`.
  Duration verify_time = std::chrono::seconds(15);
  bool trust_disks = false;
  std::function<Task<DiskSurvey>(Device&)> survey = survey_disk;
  /// Told the identity of a disk that was written without Tenure, before the start writes what
  /// would hide that from the next. An error ends the start.
  std::function<Status(const std::string&)> on_changed_disk;
  /// Volumes whose disk was copied or has moved. The disk given under that name takes its place.
  std::vector<std::string> replace;
  /// The names of volumes whose disks are not there yet. They stay in the cache as they are, until
  /// Cache::attach(). Each has the error for the case that the cache has no such volume, if any.
  std::map<std::string, Status> awaited;
  /// Is told the name that a start is refused for, if that is over one disk or volume. The start
  /// has then changed nothing.
  std::function<void(const std::string& name)> on_refusal = [](const std::string& /*name*/) {};
  /// For commands that serve no client: volumes keep their names, and those whose disks are not
  /// given stay in the cache as they are.
  bool offline = false;
  /// For rescue: keep dirty data although its disk changed, the ledger does not vouch for it, or
  /// part of the metadata log is lost. A disk of another identity is taken for the volume of its
  /// name, or for the only one without a disk, if its contents bear that out.
  bool force = false;
  /// Drop the blocks, dirty ones too, of bound disks that are not among those given.
  bool forget_missing = false;
  /// Open a cache whose device takes no more writes, out of service, to write its dirty data out.
  bool accept_read_only = false;
  // Set by Cache.
  bool write_back_suspended = false;
  CachePart part;
};

/// A range of one volume.
struct VolumeExtent {
  std::string volume;
  Extent extent;

  bool operator==(const VolumeExtent&) const = default;
};

}  // namespace tenure
