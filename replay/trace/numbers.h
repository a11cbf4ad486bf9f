#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "base/units.h"

// Numbers and times as traces spell them.

namespace tenure {

std::optional<uint64_t> to_whole_number(std::string_view text, int base = 10);
/// The same, but also with an exponent if no digits are missing.
std::optional<uint64_t> to_count(std::string_view text, int base = 10);
/// Throws BadRow, calling the field `what`.
uint64_t whole_field(std::string_view text, std::string_view what, int base = 10);

/// "1.5" as 1536, for the unit 1024.
std::optional<uint64_t> to_scaled_number(std::string_view text, uint64_t unit);

/// "1.234,5" as "1234,5", for the mark '.'. Spaces of all kinds and apostrophes are marks too,
/// even where `mark` is 0. Nothing unless the digits are in groups of three, or as India has them.
std::optional<std::string> without_thousands(std::string_view text, char mark);

/// A count of `unit`, perhaps with a fraction; an ISO 8601 date and time; a time of day; or
/// minutes and seconds. Only differences between results mean anything: MSR's clock is beyond a
/// Duration's range, and wraps.
std::optional<Duration> to_timestamp(std::string_view text, Duration unit);
Duration time_field(std::string_view text, Duration unit);
Duration scale_time(uint64_t count, Duration unit);

enum class RowOrder : uint8_t { kByTime, kAny };

/// Reads the numbers of one file, in the file's order. Throws BadRow.
class NumberReader {
 public:
  /// `thousands_mark` is a point or a comma, or 0 if it is not known to be either.
  explicit NumberReader(char thousands_mark, RowOrder order = RowOrder::kByTime)
      : mark_(thousands_mark), order_(order) {}

  [[nodiscard]] uint64_t whole(std::string_view text, std::string_view what) const;
  /// Times of day go on rising after midnight, and minutes with seconds after the hour.
  Duration time(std::string_view text, Duration unit);

 private:
  Duration unwrap(Duration clock, Duration period);

  char mark_;
  RowOrder order_;
  std::optional<Duration> last_clock_;
};

}  // namespace tenure
