#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <variant>
#include <vector>

#include "replay/offline/plan_file.h"
#include "replay/trace/trace.h"

namespace tenure {

/// One named figure. A figure that cannot be given is null in JSON and a dash in text.
struct StudyField {
  using Value = std::variant<std::optional<double>, uint64_t, std::string>;

  std::string name;
  Value value;
};

using StudyRow = std::vector<StudyField>;

struct StudyTable {
  std::string name;
  std::vector<StudyRow> rows;  ///< All with the same fields.
};

/// What a `tenure plan` command found. Text and JSON show the same figures under the same names.
struct Study {
  StudyRow settings;
  std::vector<StudyTable> tables;
  std::string note;                  ///< What is modelled, and in which units.
  std::vector<TraceSummary> traces;  ///< Those that it was made from.
};

std::string study_text(const Study& study);
/// With `nodes`, the result is also a plan that read_node_plan() takes.
std::string study_json(const Study& study, std::span<const NodePlan> nodes = {});

/// Nothing if the divisor is 0.
std::optional<double> ratio_of(double dividend, double divisor);

}  // namespace tenure
