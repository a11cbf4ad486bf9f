#pragma once

#include <string>
#include <vector>

#include "replay/offline/demand.h"
#include "replay/offline/study.h"

namespace tenure {

struct PlanQuestion {
  PracModel model;
  Rounding rounding = Rounding::kExact;
  uint64_t seed = 1;
  std::vector<uint64_t> capacity;  ///< In files, for each node.
  Bytes extent_size;
  Duration slot_length{0};
  bool refine = true;       ///< Otherwise the plan is Fill-Cache's.
  bool list_files = false;  ///< Add a table of what each node stores.
};

struct PlanAnswer {
  Study study;
  std::vector<NodePlan> nodes;  ///< Empty unless every file has an offset.
};

/// Plans with PRAC, and sets the plan's cost beside those of the alternatives.
PlanAnswer make_plan(const Demand& demand, const PlanQuestion& question);

/// Writes NAME.json for each node into the folder, which it makes if need be, and returns the
/// paths. Throws Failure rather than replace a file that is not a plan.
std::vector<std::string> write_node_plans(const std::string& folder,
                                          std::span<const NodePlan> nodes);

}  // namespace tenure
