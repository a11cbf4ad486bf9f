#include "replay/trace/columns.h"

#include <fmt/core.h>

#include <algorithm>
#include <initializer_list>

namespace tenure {
namespace {

using namespace std::chrono_literals;
using enum Column;

/// "Offset (bytes)" and "offset_bytes" are one name.
std::string plain_name(std::string_view name) {
  std::string plain;
  for (const char c : name) {
    if (c >= 'A' && c <= 'Z') plain += static_cast<char>(c - 'A' + 'a');
    if ((c >= 'a' && c <= 'z') || (c >= '0' && c <= '9')) plain += c;
    if (c == '\xb5' || c == '\xbc') plain += 'u';  // The last byte of either µ.
  }
  return plain;
}

bool is_one_of(std::string_view text, std::initializer_list<std::string_view> words) {
  return std::ranges::any_of(words, [&](auto word) { return equal_ignoring_case(text, word); });
}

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

std::optional<Duration> time_unit_named(std::string_view name) {
  if (is_one_of(name, {"s", "sec", "secs", "seconds"})) return 1s;
  if (is_one_of(name, {"ms", "msec", "millis", "milliseconds"})) return 1ms;
  if (is_one_of(name, {"us", "usec", "micros", "microseconds"})) return 1us;
  if (is_one_of(name, {"ns", "nsec", "nanos", "nanoseconds"})) return 1ns;
  return std::nullopt;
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

size_t count_columns(const RowLayout& layout, std::initializer_list<Column> kinds) {
  return static_cast<size_t>(std::ranges::count_if(layout.columns, [&](Column column) {
    return std::ranges::find(kinds, column) != kinds.end();
  }));
}

RowLayout unchecked_layout(const Fields& header) {
  RowLayout layout{.format = "csv"};
  for (const std::string_view name : header) {
    layout.columns.push_back(column_named(plain_name(name), layout.time_unit));
  }
  return layout;
}

TraceOp operation_named(std::string_view word) {
  if (is_one_of(word, {"r", "read", "rs", "ra", "rm"})) return TraceOp::kRead;
  if (is_one_of(word, {"w", "write", "ws", "wm"})) return TraceOp::kWrite;
  if (is_one_of(word, {"d", "t", "discard", "trim", "unmap"})) return TraceOp::kDiscard;
  if (is_one_of(word, {"f", "flush", "sync"})) return TraceOp::kFlush;
  throw BadRow(fmt::format(
      "the operation is {}, but must be read, write, discard or flush, or their first letter{}",
      quote_field(word),
      to_whole_number(word)
          ? ". For 0 and 1, call the column is_write or is_read, in the header or "
            "with --columns"
          : ""));
}

bool truth_field(std::string_view text) {
  if (is_one_of(text, {"1", "1.0", "true"})) return true;
  if (is_one_of(text, {"0", "0.0", "false"})) return false;
  throw BadRow(fmt::format("the operation is {}, but must be 0 or 1", quote_field(text)));
}

std::optional<TraceOp> operation_field(Column column, std::string_view text) {
  switch (column) {
    case kOpWordOrBlank:
      return text.empty() ? std::nullopt : std::optional(operation_named(text));
    case kOpScsi:
      return scsi_operation(whole_field(text, "SCSI opcode", 16));
    case kOpOneIsWrite:
      return truth_field(text) ? TraceOp::kWrite : TraceOp::kRead;
    case kOpOneIsRead:
      return truth_field(text) ? TraceOp::kRead : TraceOp::kWrite;
    case kOpDiskSimFlags:
      return (whole_field(text, "flags field", 16) & 1U) != 0 ? TraceOp::kRead : TraceOp::kWrite;
    default:
      return operation_named(text);
  }
}

}  // namespace

std::optional<size_t> RowLayout::find(Column column) const {
  const auto found = std::ranges::find(columns, column);
  if (found == columns.end()) return std::nullopt;
  return found - columns.begin();
}

RowParser::RowParser(RowLayout layout) : layout_(std::move(layout)) {
  needed_ = layout_.columns.size();
  while (needed_ > 0 && layout_.columns[needed_ - 1] == kIgnored) --needed_;
}

void RowParser::check_width(const Fields& fields) const {
  if (fields.size() < needed_ || (fields.size() > layout_.columns.size() && !layout_.open_ended)) {
    throw BadRow(fmt::format("the row has {} fields, but this {} trace has {}", fields.size(),
                             layout_.format, layout_.columns.size()));
  }
}

bool RowParser::parse(const Fields& fields, TraceRequest& request) {
  check_width(fields);
  std::optional<TraceOp> op = TraceOp::kRead;
  std::string_view offset;
  std::string_view size;
  Bytes offset_unit = 1_B;
  Bytes size_unit = 1_B;
  request.time = {};
  device_.clear();
  for (size_t i = 0; i < needed_; ++i) {
    const std::string_view field = fields[i];
    switch (const Column column = layout_.columns[i]) {
      case kIgnored:
        break;
      case kUnusedNumber:
        whole_field(field, "unused field");
        break;
      case kTime:
        request.time = time_field(field, layout_.time_unit.value_or(1s));
        break;
      case kDeviceNumber:
        device_.append(std::to_string(whole_field(field, "device"))).push_back('\n');
        break;
      case kDevice:
        device_.append(field).push_back('\n');
        break;
      case kOffsetSectors:
        offset_unit = layout_.sector_size;
        [[fallthrough]];
      case kOffsetBytes:
        offset = field;
        break;
      case kSizeSectors:
        size_unit = layout_.sector_size;
        [[fallthrough]];
      case kSizeBytes:
        size = field;
        break;
      default:
        op = operation_field(column, field);
    }
  }
  if (!op) return false;
  request.op = *op;
  request.device = device_.empty() ? 0 : devices_.number(device_);
  if (*op == TraceOp::kFlush) return set_extent(request, 0, 1_B, 0, 1_B);
  const uint64_t start = whole_field(offset, "offset");
  return set_extent(request, start, offset_unit, whole_field(size, "size"), size_unit);
}

std::span<const TableFormat> table_formats() {
  constexpr auto kBlank = TableFormat::Separator::kBlank;
  static const std::vector<TableFormat> formats = {
      {{"msr", {kTime, kDevice, kDeviceNumber, kOpWord, kOffsetBytes, kSizeBytes, kIgnored}, 100ns},
       {"timestamp", "hostname", "disknumber", "type", "offset", "size", "responsetime"}},
      {{.format = "spc",
        .columns = {kDeviceNumber, kOffsetSectors, kSizeBytes, kOpWord, kTime},
        .time_unit = 1s,
        .open_ended = true},
       {"asu", "lba", "size", "opcode", "timestamp"}},
      {{"cloudphysics", {kUnusedNumber, kTime, kOpScsi, kSizeBytes, kOffsetSectors}},
       {"version", "time", "op", "size", "lbn"}},
      {{"lis", {kOffsetSectors, kSizeSectors, kUnusedNumber, kUnusedNumber}}, {}, kBlank},
      {{"disksim", {kTime, kDeviceNumber, kOffsetSectors, kSizeSectors, kOpDiskSimFlags}},
       {},
       kBlank},
      {{"tencent", {kTime, kOffsetSectors, kSizeSectors, kOpOneIsWrite, kDeviceNumber}, 1s},
       {"timestamp", "offset", "size", "iotype", "volumeid"}},
      {{"systor", {kTime, kIgnored, kOpWordOrBlank, kDeviceNumber, kOffsetBytes, kSizeBytes}, 1s},
       {"timestamp", "response", "iotype", "lun", "offset", "size"}},
      {{"fiu",
        {kTime, kUnusedNumber, kIgnored, kOffsetSectors, kSizeSectors, kOpWord, kDeviceNumber,
         kDeviceNumber, kIgnored},
        1ns}},
      {{"alibaba", {kDeviceNumber, kOpWord, kOffsetBytes, kSizeBytes, kTime}, 1us},
       {"deviceid", "opcode", "offset", "length", "timestamp"}},
  };
  return formats;
}

std::optional<RowLayout> layout_from_header(const TableFormat& format, const Fields& header) {
  if (format.header.empty()) return std::nullopt;
  RowLayout layout = format.layout;
  layout.columns.assign(header.size(), kIgnored);
  for (size_t i = 0; i < format.header.size(); ++i) {
    const auto is_it = [&](std::string_view name) { return plain_name(name) == format.header[i]; };
    if (std::ranges::count_if(header, is_it) != 1) return std::nullopt;
    const auto place = static_cast<size_t>(std::ranges::find_if(header, is_it) - header.begin());
    layout.columns[place] = format.layout.columns[i];
  }
  return layout;
}

bool names_columns(const Fields& header) {
  const RowLayout layout = unchecked_layout(header);
  return count_columns(layout, {kOffsetBytes, kOffsetSectors}) > 0 &&
         count_columns(layout, {kSizeBytes, kSizeSectors}) > 0;
}

RowLayout layout_from_names(const Fields& header) {
  const RowLayout layout = unchecked_layout(header);
  const auto require = [&](std::initializer_list<Column> kinds, size_t least, const char* what) {
    const size_t count = count_columns(layout, kinds);
    if (count >= least && count <= 1) return;
    throw UsageError(fmt::format(
        "{} column gives the {}. Name them in order, with - for one to ignore, as in --columns "
        "time_s,-,op,offset_bytes,size_bytes",
        count == 0 ? "no" : "more than one", what));
  };
  require({kOffsetBytes, kOffsetSectors}, 1, "offset (offset_bytes or sector)");
  require({kSizeBytes, kSizeSectors}, 1, "size (size_bytes or sectors)");
  require({kTime}, 0, "time");
  // With no operation all rows are reads, unless a column that is not understood could be it.
  bool has_unknown = false;
  for (size_t i = 0; i < header.size(); ++i) {
    has_unknown = has_unknown || (layout.columns[i] == kIgnored && header[i] != "-");
  }
  require({kOpWord, kOpOneIsWrite, kOpOneIsRead}, has_unknown ? 1 : 0,
          "operation (op, is_write or is_read)");
  return layout;
}

bool name_states_unit(std::string_view name) {
  const std::string plain = plain_name(name);
  return plain.find("byte") != std::string::npos || plain.find("sector") != std::string::npos;
}

}  // namespace tenure
