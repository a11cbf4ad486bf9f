#include "replay/describe.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cmath>

#include "base/text.h"

namespace tenure {
namespace {

constexpr double kSecondsInYear = 365 * 86400;

std::string describe_size_unit(Bytes unit) {
  return unit == 1_B     ? "bytes"
         : unit == 512_B ? "512-byte sectors"
                         : "units of " + format_bytes(unit);
}

std::string describe_time_unit(Duration unit) {
  int64_t count = unit.count();
  for (const std::string name : {"ns", "µs", "ms", "s"}) {
    if (count == 1) return name;
    if (count % 1000 != 0 || name == "s") return fmt::format("units of {} {}", count, name);
    count /= 1000;
  }
  return "";
}

}  // namespace

std::string describe_count(uint64_t count) {
  std::string text = std::to_string(count);
  for (size_t at = text.size(); at > 3; at -= 3) text.insert(at - 3, ",");
  return text;
}

std::string describe_number(double value) {
  if (value < 0) return "-" + describe_number(-value);
  if (value >= 100) return describe_count(static_cast<uint64_t>(std::round(std::min(value, 1e18))));
  if (value < 1e-9) return "0";
  std::string text =
      fmt::format("{:.{}f}", value, 2 - static_cast<int>(std::floor(std::log10(value))));
  text.erase(text.find_last_not_of('0') + 1);
  if (text.ends_with('.')) text.pop_back();
  return text;
}

std::string describe_share(double share) { return fmt::format("{:.1f}%", share * 100); }

std::string describe_seconds(double seconds) {
  struct Unit {
    double seconds;
    const char* name;
  };
  constexpr std::array<Unit, 6> kUnits = {{{kSecondsInYear, "years"},
                                           {86400, "days"},
                                           {3600, "hours"},
                                           {60, "minutes"},
                                           {1, "s"},
                                           {1e-3, "ms"}}};
  for (const Unit& unit : kUnits) {
    // Take a unit only from 1.1 up, because its name is a plural.
    if (seconds >= 1.1 * unit.seconds) {
      return describe_number(seconds / unit.seconds) + " " + unit.name;
    }
  }
  return describe_number(seconds * 1e6) + " µs";
}

std::string describe_years(double years) { return describe_seconds(years * kSecondsInYear); }

std::string describe_disk_time(DiskTime time) {
  const std::optional<double> saved = time.share_saved();
  if (!saved) return "no requests yet";
  return fmt::format("{} {} (modelled): {}, against {} with no cache",
                     describe_share(std::abs(*saved)), *saved < -0.0005 ? "added" : "saved",
                     describe_seconds(time.seconds), describe_seconds(time.bare_seconds));
}

std::string describe_disk_cost(const DiskCost& cost) {
  std::string text = fmt::format("{} a seek, {} MB/s", describe_seconds(to_seconds(cost.latency)),
                                 describe_number(cost.bytes_per_second / 1e6));
  if (cost.read_ahead > 0_B) text += ", reads " + format_bytes(cost.read_ahead) + " ahead";
  return text;
}

std::string describe_trace(const TraceSummary& trace) {
  const double reads = static_cast<double>(trace.reads) / static_cast<double>(trace.requests);
  return fmt::format("{}, {} request{} ({} reads){}{}", trace.format,
                     describe_count(trace.requests), trace.requests == 1 ? "" : "s",
                     describe_share(reads),
                     trace.devices > 1 ? " to " + describe_count(trace.devices) + " devices" : "",
                     trace.duration ? " over " + describe_seconds(to_seconds(*trace.duration))
                                    : ", no timestamps");
}

std::string describe_reading(const TraceSummary& trace) {
  const TraceUnits& units = trace.units;
  std::string text = fmt::format("{}: {}\n", trace.name, describe_trace(trace));
  if (!units.columns.empty()) text += fmt::format("  Columns  {}\n", units.columns);
  if (units.offset > 0_B) {
    text +=
        fmt::format("  Units    offsets in {}, sizes in {}{}\n", describe_size_unit(units.offset),
                    describe_size_unit(units.size),
                    units.time > Duration(0) ? ", times in " + describe_time_unit(units.time) : "");
  }
  return text + fmt::format("  Totals   {} read, {} written, in requests of up to {}, within {}\n",
                            format_bytes(trace.read_bytes), format_bytes(trace.written_bytes),
                            format_bytes(trace.largest_request), format_bytes(trace.address_space));
}

std::string align_columns(const std::vector<std::vector<std::string>>& rows) {
  const auto width_of = [](const std::string& cell) {  // UTF-8's continuation bytes take no room.
    return static_cast<size_t>(std::ranges::count_if(
        cell, [](char c) { return (static_cast<uint8_t>(c) & 0xc0U) != 0x80U; }));
  };
  std::vector<size_t> widths;
  for (const auto& row : rows) {
    widths.resize(std::max(widths.size(), row.size()));
    for (size_t i = 0; i < row.size(); ++i) widths[i] = std::max(widths[i], width_of(row[i]));
  }
  std::string text;
  for (const auto& row : rows) {
    for (size_t i = 0; i < row.size(); ++i) {
      const std::string padding(widths[i] - width_of(row[i]), ' ');
      text += i == 0 ? row[i] + padding : "  " + padding + row[i];
    }
    text += '\n';
  }
  return text;
}

}  // namespace tenure
