#include "replay/trace/column_names.h"

#include <fmt/format.h>

#include <algorithm>
#include <initializer_list>

namespace tenure {
namespace {

using namespace std::chrono_literals;
using enum Column;

/// What follows the longest of `stems` that starts the name.
std::optional<std::string_view> after_stem(std::string_view name,
                                           std::initializer_list<std::string_view> stems) {
  std::optional<std::string_view> rest;
  for (const std::string_view stem : stems) {
    if (name.starts_with(stem) && (!rest || name.size() - stem.size() < rest->size())) {
      rest = name.substr(stem.size());
    }
  }
  return rest;
}

Column column_named(std::string_view name, std::optional<Duration>& time_unit) {
  if (is_one_of(name, {"sector", "lba", "lbn", "startsector", "startlba"})) return kOffsetSectors;
  if (is_one_of(name, {"sectors", "nsectors", "numsectors", "sectorcount"})) return kSizeSectors;
  if (is_one_of(name, {"bytes", "nbytes"})) return kSizeBytes;
  if (is_one_of(name, {"op", "operation", "opcode", "optype", "type", "iotype", "rw", "readwrite",
                       "direction", "action"})) {
    return kOpWord;
  }
  if (is_one_of(name, {"iswrite", "write"})) return kOpOneIsWrite;
  if (is_one_of(name, {"isread", "read"})) return kOpOneIsRead;
  if (name == "writebit") return kOpOddIsWrite;
  if (name == "readbit") return kOpOddIsRead;
  if (name == "oporblank") return kOpWordOrBlank;
  if (name == "scsiopcode") return kOpScsi;
  if (const auto rest = after_stem(name, {"device", "dev", "disk", "volume", "vol", "lun", "host"});
      rest && is_one_of(*rest, {"", "id", "name", "number", "no"})) {
    return kDevice;
  }
  if (const auto unit = after_stem(name, {"offset", "byteoffset", "address", "addr"})) {
    if (is_one_of(*unit, {"", "b", "bytes"})) return kOffsetBytes;
    if (*unit == "sectors") return kOffsetSectors;
  }
  if (const auto unit = after_stem(name, {"size", "iosize", "requestsize", "length", "len"})) {
    if (is_one_of(*unit, {"", "b", "bytes"})) return kSizeBytes;
    if (*unit == "sectors") return kSizeSectors;
  }
  if (const auto unit = after_stem(name, {"time", "timestamp", "ts", "arrivaltime", "datetime"});
      unit && (unit->empty() || time_unit_named(*unit))) {
    time_unit = time_unit_named(*unit);
    return kTime;
  }
  return kIgnored;
}

std::string name_of_column(Column column, std::optional<Duration> time_unit) {
  switch (column) {
    case kIgnored:
    case kUnusedNumber:
      return "-";
    case kTime:
      for (const std::string unit : {"s", "ms", "us", "100ns", "ns"}) {
        if (time_unit == time_unit_named(unit)) return "time_" + unit;
      }
      return "time";
    case kDevice:
    case kDeviceNumber:
      return "device";
    case kOffsetBytes:
      return "offset_bytes";
    case kOffsetSectors:
      return "sector";
    case kSizeBytes:
      return "size_bytes";
    case kSizeSectors:
      return "sectors";
    case kOpWord:
      return "op";
    case kOpWordOrBlank:
      return "op_or_blank";
    case kOpScsi:
      return "scsi_opcode";
    case kOpOneIsWrite:
      return "is_write";
    case kOpOneIsRead:
      return "is_read";
    case kOpOddIsWrite:
      return "write_bit";
    case kOpOddIsRead:
      return "read_bit";
  }
  return "-";
}

}  // namespace

std::string plain_name(std::string_view name) {
  std::string plain;
  for (size_t i = 0; i < name.size(); ++i) {
    const char c = name[i];
    if (c >= 'A' && c <= 'Z') plain += static_cast<char>(c - 'A' + 'a');
    if ((c >= 'a' && c <= 'z') || (c >= '0' && c <= '9')) plain += c;
    // The last byte of either µ; and in "(µs)", whatever another code page has made of it.
    const std::string_view rest = name.substr(i + 1);
    const bool is_micro =
        (c == '\xb5' || c == '\xbc') && equal_ignoring_case(rest.substr(0, 1), "s");
    const bool is_foreign = c == '?' || static_cast<uint8_t>(c) >= 0x80;
    if (is_micro || (is_foreign && equal_ignoring_case(rest, "s)"))) plain += 'u';
  }
  return plain;
}

std::optional<Duration> time_unit_named(std::string_view name) {
  if (is_one_of(name, {"s", "sec", "secs", "seconds"})) return 1s;
  if (is_one_of(name, {"ms", "msec", "millis", "milliseconds"})) return 1ms;
  if (is_one_of(name, {"us", "usec", "micros", "microseconds"})) return 1us;
  if (is_one_of(name, {"ns", "nsec", "nanos", "nanoseconds"})) return 1ns;
  if (name == "100ns") return 100ns;
  return std::nullopt;
}

std::optional<RowLayout> layout_from_header(const TableFormat& format, const Fields& header) {
  if (format.header.empty()) return std::nullopt;
  RowLayout layout = format.layout;
  layout.columns.assign(header.size(), kIgnored);
  for (size_t i = 0; i < format.header.size(); ++i) {
    if (format.header[i].empty()) continue;
    const auto is_it = [&](std::string_view name) {
      const std::string plain = plain_name(name);
      return plain == format.header[i] ||
             (format.header[i] == "time" && plain == "times" && layout.time_unit == 1s);
    };
    if (std::ranges::count_if(header, is_it) != 1) return std::nullopt;
    const auto place = static_cast<size_t>(std::ranges::find_if(header, is_it) - header.begin());
    layout.columns[place] = format.layout.columns[i];
  }
  return layout;
}

RowLayout layout_from_names(const Fields& names) {
  RowLayout layout{.format = "csv"};
  for (const std::string_view name : names) {
    std::optional<Duration> unit;
    const Column column = column_named(plain_name(name), unit);
    if (column == kTime && !layout.find(kTime)) layout.time_unit = unit;
    layout.columns.push_back(column);
  }
  return layout;
}

bool names_columns(const Fields& names) {
  const RowLayout layout = layout_from_names(names);
  return layout.find_if(is_offset) && layout.find_if(is_size);
}

std::optional<std::string> fault_in_names(const Fields& names) {
  const RowLayout layout = layout_from_names(names);
  // With no operation all rows are reads, unless a column that is not understood could be it.
  bool has_unknown = false;
  for (size_t i = 0; i < names.size(); ++i) {
    has_unknown = has_unknown || (layout.columns[i] == kIgnored && names[i] != "-");
  }
  struct Need {
    bool (*is_kind)(Column);
    bool required;
    const char* what;
  };
  for (const Need& need :
       {Need{is_offset, true, "offset (offset_bytes or sector)"},
        Need{is_size, true, "size (size_bytes or sectors)"}, Need{is_time, false, "time"},
        Need{is_operation, has_unknown, "operation (op, is_write or is_read)"}}) {
    const auto count = std::ranges::count_if(layout.columns, need.is_kind);
    if (count > 1 || (count == 0 && need.required)) {
      return fmt::format("{} column gives the {}", count == 0 ? "no" : "more than one", need.what);
    }
  }
  return std::nullopt;
}

bool name_states_unit(std::string_view name) {
  const std::string plain = plain_name(name);
  return plain.find("byte") != std::string::npos || plain.find("sector") != std::string::npos;
}

std::string column_list(const RowLayout& layout) {
  std::vector<std::string> names;
  names.reserve(layout.columns.size());
  for (const Column column : layout.columns)
    names.push_back(name_of_column(column, layout.time_unit));
  return fmt::format("{}", fmt::join(names, ","));
}

}  // namespace tenure
