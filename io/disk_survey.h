#pragma once

#include <cstdint>
#include <vector>

#include "io/device.h"

namespace tenure {

/// Where a disk would show that it was mounted or laid out anew. Places are 4 KiB block numbers.
struct DiskSurvey {
  /// A filesystem or RAID member that rewrites one block whenever it is used for writing.
  struct Tenant {
    uint64_t superblock = 0;
    std::vector<Extent> extents;
  };

  std::vector<Tenant> tenants;
  /// Partition tables, LVM headers, and the starts of areas that hold nothing of the above. If one
  /// of them changes, the survey may be out of date.
  std::vector<uint64_t> layout_blocks;
  /// A checksum of the UUID of the disk's outermost filesystem, table or volume; 0 without one.
  uint32_t uuid = 0;
};

/// Looks into partitions and linear LVM volumes, nested too. It leaves out what it cannot read.
Task<DiskSurvey> survey_disk(Device& disk);

}  // namespace tenure
