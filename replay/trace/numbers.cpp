#include "replay/trace/numbers.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <charconv>
#include <chrono>

#include "replay/trace/fields.h"

namespace tenure {
namespace {

bool is_decimal_digit(char c) { return c >= '0' && c <= '9'; }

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
  if (!exponent || *exponent > kMaxExponent || (mark > 1 && digits[1] != '.' && digits[1] != ','))
    return std::nullopt;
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

/// "23:59:59.5" or "1:02:03 PM", as the time since midnight.
std::optional<Duration> clock_time(std::string_view text) {
  using namespace std::chrono;
  const size_t colon = text.find(':');
  if (colon == 0 || colon > 2 || text.size() < colon + 6 || text[colon + 3] != ':') {
    return std::nullopt;
  }
  // The half of the day may stand before the fraction of a second, or after it.
  std::string second;
  std::string half;
  for (const char c : text.substr(colon + 4)) {
    const bool ends_half =
        c == '.' && (half.size() == 1 || (half.size() == 2 && text.ends_with('.')));
    if (is_decimal_digit(c) || c == ',' || c == ':' || (c == '.' && !ends_half)) {
      second += c == ':' ? '.' : c;
    } else if (c != ' ' && c != '.') {
      half += c;
    }
  }
  for (const std::string_view space : {"\xc2\xa0", "\xa0", "\xe2\x80\xaf"}) {  // Without a break.
    if (half.starts_with(space)) half.erase(0, space.size());
  }
  std::optional<uint64_t> hour = to_whole_number(text.substr(0, colon));
  const std::optional<uint64_t> minute = to_whole_number(text.substr(colon + 1, 2));
  const std::optional<Duration> rest = decimal_time(second, seconds(1));
  if (!hour || *hour > (half.empty() ? 23 : 12) || !minute || *minute > 59) return std::nullopt;
  if (!rest || *rest < seconds(0) || *rest > seconds(61)) return std::nullopt;
  if (equal_ignoring_case(half, "am") || equal_ignoring_case(half, "pm")) {
    hour = *hour % 12 + (equal_ignoring_case(half, "pm") ? 12 : 0);
  } else if (!half.empty()) {
    return std::nullopt;
  }
  return hours(*hour) + minutes(*minute) + *rest;
}

/// "24:17.1", which is what a spreadsheet keeps of a time of day with a fraction.
std::optional<Duration> minute_time(std::string_view text) {
  if (text.size() < 7 || text[2] != ':' || (text[5] != '.' && text[5] != ',') ||
      !is_decimal_digit(text.back())) {
    return std::nullopt;
  }
  return clock_time(std::string("0:").append(text));
}

/// The length of the mark between groups of digits with which the text starts, or 0.
size_t thousands_mark_length(std::string_view text, char mark) {
  // No-break spaces in UTF-8 and in Windows' code pages, a thin space, and Swiss apostrophes.
  for (const std::string_view other :
       {" ", "\xc2\xa0", "\xa0", "\xe2\x80\xaf", "\xe2\x80\x89", "'", "\xe2\x80\x99", "\x92"}) {
    if (text.starts_with(other)) return other.size();
  }
  return mark != 0 && text.starts_with(mark) ? 1 : 0;
}

}  // namespace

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

std::optional<uint64_t> to_count(std::string_view text, int base) {
  if (const std::optional<uint64_t> value = to_whole_number(text, base)) return value;
  const std::optional<std::string> plain = without_exponent(text);
  if (!plain || base != 10) return std::nullopt;
  const std::string_view digits = std::string_view(*plain).substr(0, plain->find_last_not_of('0'));
  return digits.size() == plain->find('.') ? to_whole_number(digits) : std::nullopt;
}

uint64_t whole_field(std::string_view text, std::string_view what, int base) {
  if (const std::optional<uint64_t> value = to_count(text, base)) return *value;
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
  if (const std::optional<Duration> time = clock_time(text)) return time;
  if (const std::optional<Duration> time = minute_time(text)) return time;
  return calendar_time(text);
}

Duration time_field(std::string_view text, Duration unit) {
  if (const std::optional<Duration> time = to_timestamp(text, unit)) return *time;
  throw BadRow(
      fmt::format("the time is {}, but must be like 1500, 1.5, 23:59:59 or 2024-01-31T23:59:59",
                  quote_field(text)));
}

std::optional<uint64_t> to_scaled_number(std::string_view text, uint64_t unit) {
  const std::optional<Duration> scaled = decimal_time(text, Duration(unit));
  if (!scaled) return std::nullopt;
  return static_cast<uint64_t>(scaled->count());
}

std::optional<std::string> without_thousands(std::string_view text, char mark) {
  if (text.starts_with('0')) return std::nullopt;
  std::string plain;
  for (size_t group = 0;; ++group) {
    const auto digits =
        static_cast<size_t>(std::ranges::find_if_not(text, is_decimal_digit) - text.begin());
    if (digits == 0 || digits > 3) return std::nullopt;
    plain += text.substr(0, digits);
    text.remove_prefix(digits);
    const size_t gap = thousands_mark_length(text, mark);
    if (gap == 0)
      return group > 0 && digits == 3 ? std::optional(plain.append(text)) : std::nullopt;
    if (group > 0 && digits == 1) return std::nullopt;
    text.remove_prefix(gap);
  }
}

uint64_t NumberReader::whole(std::string_view text, std::string_view what) const {
  if (const std::optional<uint64_t> value = to_whole_number(text)) return *value;
  if (const std::optional<std::string> plain = without_thousands(text, mark_)) {
    if (const std::optional<uint64_t> value = to_whole_number(*plain)) return *value;
  }
  return whole_field(text, what);
}

Duration NumberReader::time(std::string_view text, Duration unit) {
  using namespace std::chrono;
  // A mark of thousands comes after at most three digits.
  const bool may_be_grouped =
      mark_ != 0 && text.size() > 4 && (text[1] == mark_ || text[2] == mark_ || text[3] == mark_);
  if (!may_be_grouped) {
    if (const std::optional<Duration> time = decimal_time(text, unit)) return *time;
  }
  if (const std::optional<std::string> plain = without_thousands(text, mark_)) {
    if (const std::optional<Duration> time = decimal_time(*plain, unit)) return *time;
  }
  if (const std::optional<Duration> clock = minute_time(text)) return unwrap(*clock, hours(1));
  const std::optional<Duration> clock = clock_time(text);
  if (!clock) return time_field(text, unit);
  if (order_ == RowOrder::kAny) return unwrap(*clock, days(1));
  // Summer time ends with a step back of an hour. A longer one means that midnight has passed.
  const Duration last = last_clock_.value_or(Duration(0));
  Duration time = floor<days>(last) + *clock;
  if (time < last - hours(2)) time += days(1);
  if (time > last + days(1) - minutes(1) && time >= days(1)) return time - days(1);
  last_clock_ = std::max(last, time);
  return time;
}

/// For a clock that starts again after each period. In rows of any order it gives the time nearest
/// to the last; otherwise the first that is at most a minute before it.
Duration NumberReader::unwrap(Duration clock, Duration period) {
  const Duration back = order_ == RowOrder::kAny ? period / 2 : Duration(std::chrono::minutes(1));
  const Duration earliest = last_clock_.value_or(clock) - back;
  last_clock_ = earliest + ((clock - earliest) % period + period) % period;
  return *last_clock_;
}

}  // namespace tenure
