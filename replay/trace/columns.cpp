#include "replay/trace/columns.h"

#include <fmt/core.h>

#include <algorithm>
#include <tuple>

namespace tenure {
namespace {

using namespace std::chrono_literals;
using enum Column;

TraceOp operation_named(std::string_view word) {
  if (const std::optional<TraceOp> op = operation_word(word)) return *op;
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
    case kOpOddIsWrite:
      return (whole_field(text, "flags field", 16) & 1U) != 0 ? TraceOp::kWrite : TraceOp::kRead;
    case kOpOddIsRead:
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

std::optional<size_t> RowLayout::find_if(bool (*is_kind)(Column)) const {
  const auto found = std::ranges::find_if(columns, is_kind);
  if (found == columns.end()) return std::nullopt;
  return found - columns.begin();
}

RowParser::RowParser(RowLayout layout)
    : layout_(std::move(layout)), numbers_(layout_.thousands_mark) {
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
        std::ignore = numbers_.whole(field, "unused field");
        break;
      case kTime:
        request.time = numbers_.time(field, layout_.time_unit.value_or(1s));
        break;
      case kDeviceNumber:
        device_.append(std::to_string(numbers_.whole(field, "device"))).push_back('\n');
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
  const uint64_t start = numbers_.whole(offset, "offset");
  return set_extent(request, start, offset_unit, numbers_.whole(size, "size"), size_unit);
}

std::span<const TableFormat> table_formats() {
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
      {{"lis", {kOffsetSectors, kSizeSectors, kUnusedNumber, kUnusedNumber}}},
      {{"disksim", {kTime, kDeviceNumber, kOffsetSectors, kSizeSectors, kOpOddIsRead}}},
      {{"diskmon",
        {kUnusedNumber, kTime, kIgnored, kDeviceNumber, kOpWord, kOffsetSectors, kSizeSectors},
        1s},
       {"", "time", "", "disk", "request", "sector", "length"}},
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

}  // namespace tenure
