#pragma once

#include <span>
#include <string>
#include <vector>

#include "replay/sim/sweep.h"

namespace tenure {

/// The results for people: a row of headings, then one for each case.
std::vector<std::vector<std::string>> sim_cells(std::span<const SimRow> rows);

std::string sim_table(const TraceSummary& trace, std::span<const SimRow> rows);
/// An array with an object for each case.
std::string sim_json(const TraceSummary& trace, std::span<const SimRow> rows);
/// The JSON's fields as columns, with nested names joined by a dot and null as an empty cell.
std::string sim_csv(const TraceSummary& trace, std::span<const SimRow> rows);

}  // namespace tenure
