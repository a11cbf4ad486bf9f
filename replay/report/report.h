#pragma once

#include <string>
#include <vector>

#include "replay/sim/sweep.h"

namespace tenure {

/// A sweep, and the further runs that a report draws.
struct ReportData {
  TraceSummary trace;
  Bytes working_set;
  Sweep sweep;
  SweepResult result;
  /// Offline runs at falling budgets, from which the bound on hits for each amount of wear is
  /// drawn.
  std::vector<SimRow> frontier;
};

ReportData gather_report(const Trace& trace, const Sweep& sweep, SweepResult result);

/// One HTML page that loads nothing and runs nothing.
std::string report_page(const ReportData& data);
/// Its chart of disk time saved against wear, as an SVG file; of hits, if all cases are models.
/// Throws Failure if no case wrote to flash.
std::string report_wear_chart(const ReportData& data);

}  // namespace tenure
