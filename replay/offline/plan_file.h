#pragma once

#include <cstdint>
#include <nlohmann/json_fwd.hpp>
#include <span>
#include <string>
#include <vector>

#include "base/units.h"

namespace tenure {

/// A range that one cache should load, and how long it should keep it.
struct PlannedExtent {
  uint32_t volume = 0;  ///< Position among the node's backing disks, from 0.
  Extent extent;        ///< In whole 4 KiB blocks. It may reach past the end of the disk.
  Duration retention{0};

  bool operator==(const PlannedExtent&) const = default;
};

/// What one cache of a plan should hold.
struct NodePlan {
  std::string name;
  std::vector<PlannedExtent> extents;  ///< In the order to load them: the most valuable first.

  bool operator==(const NodePlan&) const = default;
};

inline constexpr Bytes kMaxPlanFileSize = 64_MiB;

/// Reads one node from a file that `tenure plan` wrote. `node` may be empty if the file has only
/// one. Throws Failure, naming the cause, for a file that is unreadable or not a sound plan.
NodePlan read_node_plan(const std::string& path, const std::string& node = "");

/// The document that read_node_plan() takes. Readers ignore any field that is added to it.
nlohmann::ordered_json plan_document(std::span<const NodePlan> nodes);

}  // namespace tenure
