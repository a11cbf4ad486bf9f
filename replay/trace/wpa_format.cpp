#include <fmt/core.h>

#include <algorithm>
#include <utility>

#include "base/log.h"
#include "replay/trace/column_names.h"
#include "replay/trace/formats.h"
#include "replay/trace/numbers.h"
#include "replay/trace/sample_table.h"
#include "replay/trace/wpa_rows.h"

// The Disk Usage table of Windows Performance Analyzer, from wpaexporter or the clipboard. Its user
// chooses the columns, their units and the order of the rows.

namespace tenure {
namespace {

using namespace std::chrono_literals;

std::optional<Bytes> wpa_size_unit(std::string_view unit) {
  if (unit.empty() || unit == "b" || unit == "bytes") return 1_B;
  if (unit == "kb" || unit == "kib") return 1_KiB;
  if (unit == "mb" || unit == "mib") return 1_MiB;
  if (unit == "gb" || unit == "gib") return 1_GiB;
  return std::nullopt;
}

/// Without the name of the way in which groups are summed up, which may follow.
std::string wpa_name(std::string_view field) {
  std::string name = plain_name(field);
  for (const std::string_view suffix : {"sum", "min", "max", "count"}) {
    if (name.size() > suffix.size() && name.ends_with(suffix)) {
      return name.substr(0, name.size() - suffix.size());
    }
  }
  return name;
}

WpaColumns find_wpa_columns(const Fields& header, char separator) {
  WpaColumns columns{separator, {header.begin(), header.end()}};
  for (size_t i = 0; i < header.size(); ++i) {
    const std::string name = wpa_name(header[i]);
    const auto take = [&](std::optional<size_t>& column, bool matches) {
      if (matches && !column) column = i;
    };
    take(columns.type, name == "iotype");
    take(columns.init_time, name.starts_with("inittime"));
    take(columns.complete_time, name.starts_with("completetime"));
    take(columns.first_byte, name == "minoffset" || name == "minoffsetb");
    take(columns.last_byte, name == "maxoffset" || name == "maxoffsetb");
    take(columns.disk, name == "disk" || name == "disks" || name == "disknumber");
    take(columns.count, name == "count");
    columns.has_service_time = columns.has_service_time || name.starts_with("diskservicetime");
    const std::optional<Bytes> unit =
        name.starts_with("size") ? wpa_size_unit(name.substr(4)) : std::nullopt;
    if (unit && (!columns.size || *unit < columns.size_unit)) {
      columns.size = i;
      columns.size_unit = *unit;
    }
  }
  return columns;
}

std::optional<WpaColumns> find_wpa_header(const SampleLines& sample) {
  Fields fields;
  for (const std::string& line : sample) {
    // Every such header has a name with one of these, and no row of another format does.
    const std::string plain = plain_name(line);
    if (plain.find("offset") == std::string::npos && plain.find("time") == std::string::npos)
      continue;
    for (const char separator : {';', '\t', '|', ','}) {
      split_fields(line, separator, fields);
      if (fields.size() < 2) continue;
      WpaColumns columns = find_wpa_columns(fields, separator);
      if (names_columns(fields) && !columns.first_byte) continue;
      if (columns.first_byte || columns.last_byte || columns.has_service_time ||
          (columns.type && columns.time())) {
        return columns;
      }
    }
  }
  return std::nullopt;
}

void require_wpa_columns(const WpaColumns& columns, const std::string& name) {
  const auto require = [&](bool present, const char* what) {
    if (present) return;
    throw Failure(fmt::format(
        "{} looks like a Disk Usage table of Windows Performance Analyzer, but lacks {}. Export it "
        "with IO Type, Init Time, Size, Min Offset, Max Offset and Disk",
        name, what));
  };
  require(columns.first_byte || columns.last_byte, "the column Min Offset");
  require(columns.type.has_value(), "the column IO Type");
  // Three decimals of a megabyte do not tell one sector from the next.
  require((columns.first_byte && columns.last_byte) || (columns.size && columns.size_unit <= 1_KiB),
          "the column Size, in B or KB");
  if (!columns.disk) log_warning("{} has no column Disk, so all rows are taken as of one", name);
  if (!columns.time()) log_warning("{} has no column Init Time, so rows keep their order", name);
}

Duration wpa_time_unit(const WpaColumns& columns, const SampleTable& table,
                       const std::string& name) {
  const std::string& title = columns.header[*columns.time()];
  const std::string plain = wpa_name(title);
  const std::string unit = plain.substr(plain.find("time") + 4);
  if (unit.empty() || profile_column(table, *columns.time()).clocks > 0) return 1s;
  if (const std::optional<Duration> named = time_unit_named(unit)) return *named;
  throw UsageError(fmt::format("{}: the unit of the column {} is not known; set --time-unit", name,
                               quote_field(title)));
}

/// The columns that a plain table can have too.
RowLayout plain_wpa_layout(const WpaColumns& columns) {
  RowLayout layout{.columns = std::vector(columns.header.size(), Column::kIgnored),
                   .time_unit = columns.time_unit};
  layout.columns[*columns.type] = Column::kOpWord;
  if (columns.has_exact_size()) layout.columns[*columns.size] = Column::kSizeBytes;
  if (columns.first_byte) layout.columns[*columns.first_byte] = Column::kOffsetBytes;
  if (columns.time()) layout.columns[*columns.time()] = Column::kTime;
  if (columns.disk) layout.columns[*columns.disk] = Column::kDevice;
  return layout;
}

void settle_wpa_numbers(WpaColumns& columns, const SampleLines& sample, const TraceOptions& options,
                        const std::string& name) {
  const SampleTable table = split_sample(sample, columns.separator);
  if (columns.time()) {
    columns.time_unit =
        options.time_unit ? *options.time_unit : wpa_time_unit(columns, table, name);
  }
  const RowLayout layout = plain_wpa_layout(columns);
  columns.thousands_mark = find_thousands_mark(layout, table);
  columns.has_bare_sizes = columns.size && std::ranges::any_of(table.rows, [&](const Fields& row) {
                             return *columns.size < row.size() &&
                                    to_whole_number(row[*columns.size]).value_or(0) > 0 &&
                                    !row[*columns.size].ends_with(".0");
                           });
  if (!columns.has_exact_size() || !columns.first_byte) return;
  RowLayout likelier = layout;
  if (profile_column(table, *columns.size, columns.thousands_mark).few_fill_sectors()) {
    likelier.columns[*columns.size] = Column::kSizeSectors;
  }
  if (profile_column(table, *columns.first_byte, columns.thousands_mark).few_fill_sectors()) {
    likelier.columns[*columns.first_byte] = Column::kOffsetSectors;
  }
  columns.advice = column_list(likelier);
}

}  // namespace

std::optional<TraceFormat> wpa_format(const StoredTrace& stored, const SampleLines& sample,
                                      const TraceOptions& options) {
  if (!options.format.empty() && options.format != "wpa") return std::nullopt;
  std::optional<WpaColumns> columns = find_wpa_header(sample);
  if (!columns && options.format.empty()) return std::nullopt;
  if (!columns) {
    throw UsageError(stored.name +
                     ": no header names the column Min Offset. Export the table with its header, "
                     "or name its columns with --columns");
  }
  require_wpa_columns(*columns, stored.name);
  settle_wpa_numbers(*columns, sample, options, stored.name);
  const TraceUnits units{
      .offset = 1_B, .size = columns->size ? columns->size_unit : 1_B, .time = columns->time_unit};
  return TraceFormat{"wpa", units, open_from_memory(read_wpa_requests(stored, *columns))};
}

}  // namespace tenure
