#include "replay/trace/fields.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <charconv>
#include <chrono>

#include "base/block_key.h"
#include "base/text.h"

namespace tenure {
namespace {

bool is_field_blank(char c) { return c == ' ' || c == '\t'; }

std::string_view trim_field(std::string_view text) {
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

/// Nanoseconds in `digits`, the part of a count of `unit` after the decimal mark.
std::optional<uint64_t> fraction_of(std::string_view digits, Duration unit) {
  auto weight = static_cast<uint64_t>(unit.count()) * 1000;
  uint64_t picoseconds = 0;
  for (const char digit : digits) {
    if (digit < '0' || digit > '9') return std::nullopt;
    weight /= 10;
    picoseconds += weight * static_cast<uint64_t>(digit - '0');
  }
  return picoseconds / 1000;
}

std::optional<Duration> decimal_time(std::string_view text, Duration unit) {
  size_t mark = 0;
  while (mark < text.size() && text[mark] != '.' && text[mark] != ',') ++mark;
  const bool starts_at_mark = mark == 0 && text.size() > 1;
  const std::optional<uint64_t> whole = starts_at_mark ? 0 : to_whole_number(text.substr(0, mark));
  const std::optional<uint64_t> part =
      fraction_of(text.substr(std::min(mark + 1, text.size())), unit);
  if (!whole || !part) return std::nullopt;
  return Duration(static_cast<uint64_t>(scale_time(*whole, unit).count()) + *part);
}

/// "4.0960e+03" as "4096.0". Nothing if the exponent stands for digits that are not there, as in
/// "1.28E+17": a spreadsheet has rounded them away.
std::optional<std::string> without_exponent(std::string_view text) {
  constexpr uint64_t kMaxExponent = 30;
  const size_t mark = text.find_first_of("eE");
  if (mark == 0 || mark == std::string_view::npos || mark + 2 >= text.size()) return std::nullopt;
  const std::optional<uint64_t> exponent = to_whole_number(text.substr(mark + 2));
  std::string digits(text.substr(0, mark));
  if (!exponent || *exponent > kMaxExponent || (mark > 1 && digits[1] != '.')) return std::nullopt;
  digits.erase(1, 1);
  if (digits.find_first_not_of("0123456789") != std::string::npos) return std::nullopt;
  if (text[mark + 1] == '-') return digits.insert(0, *exponent, '0').insert(1, ".");
  if (text[mark + 1] != '+' || *exponent >= digits.size()) return std::nullopt;
  return digits.insert(*exponent + 1, ".");
}

/// "2024-01-31T23:59:59.5Z", with a space or a T, and with or without a zone.
std::optional<Duration> calendar_time(std::string_view text) {
  using namespace std::chrono;
  if (text.size() < 19 || text[4] != '-' || text[7] != '-' || text[13] != ':' || text[16] != ':') {
    return std::nullopt;
  }
  const size_t zone_at = std::min(text.find_first_of("Z+-", 19), text.size());
  const std::string_view zone = text.substr(zone_at);
  const bool has_offset = zone.size() >= 5 && zone.size() <= 6;
  if (!has_offset && !zone.empty() && zone != "Z") return std::nullopt;
  const std::array<std::string_view, 7> parts = {text.substr(0, 4),
                                                 text.substr(5, 2),
                                                 text.substr(8, 2),
                                                 text.substr(11, 2),
                                                 text.substr(14, 2),
                                                 has_offset ? zone.substr(1, 2) : "0",
                                                 has_offset ? zone.substr(zone.size() - 2) : "0"};
  std::array<int, 7> values{};
  for (size_t i = 0; i < parts.size(); ++i) {
    const std::optional<uint64_t> value = to_whole_number(parts.at(i));
    if (!value) return std::nullopt;
    values.at(i) = static_cast<int>(*value);
  }
  const year_month_day date = year(values[0]) / values[1] / values[2];
  const std::optional<Duration> second = decimal_time(text.substr(17, zone_at - 17), seconds(1));
  if (!date.ok() || values[0] < 1900 || values[0] > 2200) return std::nullopt;
  if (!second || *second < seconds(0) || *second > seconds(61)) return std::nullopt;
  const minutes ahead = (hours(values[5]) + minutes(values[6])) * (zone.starts_with('-') ? -1 : 1);
  return sys_days(date).time_since_epoch() + hours(values[3]) + minutes(values[4]) - ahead +
         *second;
}

}  // namespace

void split_fields(std::string_view line, char separator, Fields& fields) {
  fields.clear();
  while (!line.empty()) {
    const size_t end = field_end(line, separator);
    if (end > 0 || separator != kBlanks) fields.push_back(trim_field(line.substr(0, end)));
    line.remove_prefix(std::min(end + 1, line.size()));
  }
  while (!fields.empty() && fields.back().empty()) fields.pop_back();
}

bool equal_ignoring_case(std::string_view text, std::string_view lower_case) {
  return std::ranges::equal(text, lower_case, [](char c, char lower) {
    return (c >= 'A' && c <= 'Z' ? c - 'A' + 'a' : c) == lower;
  });
}

std::string quote_field(std::string_view text) {
  constexpr size_t kShown = 48;
  std::string quoted = "\"";
  for (const char c : text.substr(0, kShown)) quoted += c >= ' ' && c <= '~' ? c : '?';
  return quoted + (text.size() > kShown ? "...\"" : "\"");
}

std::optional<uint64_t> to_whole_number(std::string_view text, int base) {
  if (text.size() > 2 && text[0] == '0' && (text[1] == 'x' || text[1] == 'X')) {
    text.remove_prefix(2);
    base = 16;
  }
  uint64_t value = 0;
  const char* const end = text.data() + text.size();
  const auto [rest, error] = std::from_chars(text.data(), end, value, base);
  // Data frames write whole numbers as "4096.0". "4.000" could be four thousand.
  if (error != std::errc() || (rest != end && std::string_view(rest, end) != ".0")) {
    return std::nullopt;
  }
  return value;
}

uint64_t whole_field(std::string_view text, std::string_view what, int base) {
  if (const std::optional<uint64_t> value = to_whole_number(text, base)) return *value;
  if (const std::optional<std::string> plain = without_exponent(text); plain && base == 10) {
    const std::string_view digits =
        std::string_view(*plain).substr(0, plain->find_last_not_of('0'));
    const bool is_whole = digits.size() == plain->find('.');
    if (const auto value = to_whole_number(digits); value && is_whole) return *value;
  }
  throw BadRow(fmt::format("the {} is {}, but must be a whole number from 0, in plain digits", what,
                           quote_field(text)));
}

Duration scale_time(uint64_t count, Duration unit) {
  return Duration(count * static_cast<uint64_t>(unit.count()));
}

std::optional<Duration> to_timestamp(std::string_view text, Duration unit) {
  if (const std::optional<Duration> time = decimal_time(text, unit)) return time;
  if (const std::optional<std::string> plain = without_exponent(text))
    return decimal_time(*plain, unit);
  return calendar_time(text);
}

Duration time_field(std::string_view text, Duration unit) {
  if (const std::optional<Duration> time = to_timestamp(text, unit)) return *time;
  throw BadRow(fmt::format("the time is {}, but must be like 1500, 1.5 or 2024-01-31T23:59:59",
                           quote_field(text)));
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
  if (const auto known = numbers_.find(name); known != numbers_.end()) return known->second;
  if (numbers_.size() == kMaxDevices) {
    throw BadRow(fmt::format("the trace has more than the limit of {} devices", kMaxDevices));
  }
  return numbers_.emplace(name, numbers_.size()).first->second;
}

}  // namespace tenure
