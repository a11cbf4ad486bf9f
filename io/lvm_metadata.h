#pragma once

#include <string_view>
#include <vector>

#include "base/units.h"

namespace tenure {

/// The part of one logical volume that lies unstriped on one physical volume.
struct LogicalVolume {
  std::vector<Extent> extents;  ///< Within the physical volume, in the logical volume's order.
};

/// The logical volumes that begin on the physical volume with this UUID, from the text of a volume
/// group's metadata. The text may be anything.
std::vector<LogicalVolume> logical_volumes_on(std::string_view metadata, std::string_view pv_uuid);

}  // namespace tenure
