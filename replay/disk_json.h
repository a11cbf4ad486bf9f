#pragma once

#include <nlohmann/json_fwd.hpp>
#include <optional>

#include "base/disk_work.h"

namespace tenure {

/// The members that `sim` and `replay` share, each null if there is no `usage`.
nlohmann::ordered_json disk_json(const std::optional<DiskUsage>& usage);

}  // namespace tenure
