#pragma once

#include <vector>

#include "ftl/disks/binding.h"

namespace tenure {

/// Says which disk is meant for which of the cache's volumes, from identities, names and the
/// operator's options alone. Refuses where a name would move to another disk. The result has the
/// disks in their order, then the volumes that have none.
Result<std::vector<Binding>> pair_disks(const std::vector<VolumeRecord>& volumes,
                                        const std::vector<Backing>& disks,
                                        const CacheOptions& options);

}  // namespace tenure
