#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "base/disk_work.h"
#include "replay/trace/trace.h"

// Figures as people read them, for tables and reports.

namespace tenure {

/// "1,234,567".
std::string describe_count(uint64_t count);
/// Three significant digits, and never an exponent: "0.0123", "12.3", "12,345".
std::string describe_number(double value);
/// "45.6%".
std::string describe_share(double share);
/// "850 µs", "2 hours", "3.5 years".
std::string describe_seconds(double seconds);
/// The same, for a time in years of 365 days.
std::string describe_years(double years);
/// "38.5% saved (modelled): 4.1 minutes, against 6.67 minutes with no cache".
std::string describe_disk_time(DiskTime time);
/// "8 ms a seek, 150 MB/s".
std::string describe_disk_cost(const DiskCost& cost);
/// "vscsi, 113,872 requests (41.3% reads) over 2 hours".
std::string describe_trace(const TraceSummary& trace);
/// Lines with the trace's name and that, and the columns, units and totals that were understood.
std::string describe_reading(const TraceSummary& trace);

/// Lines of aligned columns: the first to the left, the others to the right.
std::string align_columns(const std::vector<std::vector<std::string>>& rows);

}  // namespace tenure
