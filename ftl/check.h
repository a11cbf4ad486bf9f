#pragma once

#include <string>
#include <vector>

#include "ftl/common/options.h"
#include "ftl/members.h"
#include "io/loop.h"

namespace tenure {

/// Ranges of volumes. The total is exact; the list is merged, sorted, and cut at 10,000.
struct RangeList {
  Bytes total;
  std::vector<VolumeExtent> ranges;
  bool truncated = false;
};

struct CheckReport {
  struct Volume {
    std::string name;
    std::string identity;
    Bytes size;
    Bytes cached;
    Bytes dirty;
    bool compared = false;  ///< Its disk was given.
  };

  CacheId id{};
  Bytes data_size;
  Bytes container_size;
  uint32_t damaged_superblocks = 0;
  /// A sentence for each SSD that is missing, unreadable or stale.
  std::vector<std::string> unusable;
  bool clean_stop = false;
  uint64_t repaired_pages = 0;  ///< Log pages whose damage their parity mends.
  uint64_t lost_pages = 0;      ///< Flushed log pages beyond repair.
  std::vector<Volume> volumes;
  RangeList dirty;
  RangeList damaged_dirty;  ///< Data that is lost.
  RangeList damaged_clean;  ///< Data that the disk still has.
  RangeList stale;          ///< Clean blocks that differ from the disk, or that it cannot read.

  [[nodiscard]] bool sound() const {
    return damaged_superblocks == 0 && unusable.empty() && repaired_pages == 0 && lost_pages == 0 &&
           damaged_dirty.total.count + damaged_clean.total.count + stale.total.count == 0;
  }
};

/// Verifies every checksum of a stopped cache and compares its clean blocks with the disks that
/// are given. It writes nothing.
Task<Result<CheckReport>> check_cache(Loop& loop, CacheMembers members, std::vector<Device*> disks);

}  // namespace tenure
