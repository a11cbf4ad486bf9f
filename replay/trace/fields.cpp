#include "replay/trace/fields.h"

#include <fmt/core.h>

#include <algorithm>

#include "base/block_key.h"
#include "base/text.h"

namespace tenure {
namespace {

bool is_field_blank(char c) { return c == ' ' || c == '\t'; }

std::string_view trim_field(std::string_view text) {
  const auto is_plain = [](char c) { return c > '"' && c <= '~'; };
  if (text.empty() || (is_plain(text.front()) && is_plain(text.back()))) return text;
  constexpr std::string_view kNoBreakSpace = "\xc2\xa0";
  const auto is_padding = [](char c) { return is_field_blank(c) || c == '"'; };
  for (size_t before = 0; before != text.size();) {
    before = text.size();
    if (!text.empty() && is_padding(text.front())) text.remove_prefix(1);
    if (!text.empty() && is_padding(text.back())) text.remove_suffix(1);
    if (text.starts_with(kNoBreakSpace)) text.remove_prefix(2);
    if (text.ends_with(kNoBreakSpace)) text.remove_suffix(2);
  }
  return text;
}

/// Whether the field is the "PM" of "1:02:03 PM".
bool ends_clock_time(const Fields& before, std::string_view field) {
  return field.size() == 2 && (field[1] == 'M' || field[1] == 'm') && !before.empty() &&
         before.back().find(':') != std::string_view::npos && is_one_of(field, {"am", "pm"});
}

/// Where the first field ends. A separator inside quotes belongs to the field.
size_t field_end(std::string_view line, char separator) {
  const char other = separator == kBlanks ? '\t' : separator;
  bool quoted = false;
  for (size_t at = 0; at < line.size(); ++at) {
    if (line[at] == '"') quoted = !quoted;
    if (!quoted && (line[at] == separator || line[at] == other)) return at;
  }
  return line.size();
}

}  // namespace

void split_fields(std::string_view line, char separator, Fields& fields) {
  const bool merges = separator == kBlanks || separator == kTabRuns;
  if (separator == kTabRuns) separator = '\t';
  fields.clear();
  while (!line.empty()) {
    const size_t end = field_end(line, separator);
    const std::string_view field = trim_field(line.substr(0, end));
    if (separator == kBlanks && ends_clock_time(fields, field)) {
      fields.back() = {fields.back().data(), field.data() + field.size()};
    } else if (!merges || !field.empty() || (end > 0 && separator == kBlanks)) {
      fields.push_back(field);
    }
    line.remove_prefix(std::min(end + 1, line.size()));
  }
  while (!fields.empty() && fields.back().empty()) fields.pop_back();
}

bool equal_ignoring_case(std::string_view text, std::string_view lower_case) {
  return std::ranges::equal(text, lower_case, [](char c, char lower) {
    return (c >= 'A' && c <= 'Z' ? c - 'A' + 'a' : c) == lower;
  });
}

bool is_one_of(std::string_view text, std::initializer_list<std::string_view> lower_case) {
  return std::ranges::any_of(lower_case,
                             [&](auto word) { return equal_ignoring_case(text, word); });
}

std::string quote_field(std::string_view text) {
  constexpr size_t kShown = 64;
  std::string quoted = "\"";
  for (const char c : text.substr(0, kShown)) {
    if (c == '\t') {
      quoted += "\\t";
    } else {
      quoted += c >= ' ' && c <= '~' ? c : '?';
    }
  }
  return quoted + (text.size() > kShown ? "...\"" : "\"");
}

std::optional<TraceOp> operation_word(std::string_view word) {
  if (is_one_of(word, {"r", "read", "rs", "ra", "rm"})) return TraceOp::kRead;
  if (is_one_of(word, {"w", "write", "ws", "wm"})) return TraceOp::kWrite;
  if (is_one_of(word, {"d", "t", "discard", "trim", "unmap"})) return TraceOp::kDiscard;
  if (is_one_of(word, {"f", "flush", "sync"})) return TraceOp::kFlush;
  return std::nullopt;
}

std::optional<TraceOp> scsi_operation(uint64_t opcode) {
  switch (opcode) {
    case 0x08:  // READ(6), (10), (12) and (16)
    case 0x28:
    case 0xa8:
    case 0x88:
      return TraceOp::kRead;
    case 0x0a:  // WRITE and WRITE AND VERIFY
    case 0x2a:
    case 0xaa:
    case 0x8a:
    case 0x2e:
    case 0xae:
    case 0x8e:
      return TraceOp::kWrite;
    case 0x35:  // SYNCHRONIZE CACHE
    case 0x91:
      return TraceOp::kFlush;
    default:
      if (opcode > 0xff) throw BadRow(fmt::format("{:#x} is not a SCSI opcode", opcode));
      return std::nullopt;
  }
}

bool set_extent(TraceRequest& request, uint64_t start, Bytes start_unit, uint64_t length,
                Bytes length_unit) {
  if (request.op == TraceOp::kFlush) {
    request.extent = {};
    return true;
  }
  constexpr uint64_t kLimit = BlockKey::kMaxVolumeSize.count;
  uint64_t first = 0;
  uint64_t bytes = 0;
  if (__builtin_mul_overflow(length, length_unit.count, &bytes) ||
      bytes > (request.moves_data() ? kMaxTraceRequest.count : kLimit)) {
    throw BadRow(
        fmt::format("the request is longer than the limit of {}", format_bytes(kMaxTraceRequest)));
  }
  if (bytes == 0) return false;
  if (__builtin_mul_overflow(start, start_unit.count, &first) || first > kLimit - bytes) {
    throw BadRow("the request ends beyond the limit of 64 PiB");
  }
  const uint64_t end = (first + bytes + kSectorSize - 1) / kSectorSize * kSectorSize;
  first -= first % kSectorSize;
  request.extent = {Offset{first}, Bytes{end - first}};
  return true;
}

uint32_t DeviceNumbers::number(std::string_view name) {
  if (name == last_name_ && !numbers_.empty()) return last_number_;
  auto known = numbers_.find(name);
  if (known == numbers_.end()) {
    if (numbers_.size() == kMaxDevices) {
      throw BadRow(fmt::format("the trace has more than the limit of {} devices", kMaxDevices));
    }
    known = numbers_.emplace(name, numbers_.size()).first;
  }
  last_name_ = name;
  return last_number_ = known->second;
}

}  // namespace tenure
