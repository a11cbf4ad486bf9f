#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "base/result.h"
#include "replay/trace/request.h"

// The pieces that the readers of all formats share.

namespace tenure {

using Fields = std::vector<std::string_view>;

/// As a separator: any run of spaces and tabs.
inline constexpr char kBlanks = ' ';

/// Why one row or record cannot be read. Its reader adds the file and the place.
class BadRow : public Failure {
 public:
  using Failure::Failure;
};

/// Splits a line, and takes blanks and quotes off each field. Empty fields at the end are dropped.
void split_fields(std::string_view line, char separator, Fields& fields);

bool equal_ignoring_case(std::string_view text, std::string_view lower_case);
/// Quoted, shortened, and safe to print on a terminal.
std::string quote_field(std::string_view text);

std::optional<uint64_t> to_whole_number(std::string_view text, int base = 10);
/// Throws BadRow, calling the field `what`.
uint64_t whole_field(std::string_view text, std::string_view what, int base = 10);

/// A count of `unit`, perhaps with a fraction, or an ISO 8601 date and time. Only differences
/// between results mean anything: MSR's clock is beyond a Duration's range, and wraps.
std::optional<Duration> to_timestamp(std::string_view text, Duration unit);
Duration time_field(std::string_view text, Duration unit);
Duration scale_time(uint64_t count, Duration unit);

/// Nothing for a command that moves no data. Throws BadRow if it is not an opcode.
std::optional<TraceOp> scsi_operation(uint64_t opcode);

/// Sets the extent from counts of the given units, widened to whole sectors. False if it is empty
/// and so no request. Throws BadRow beyond the limits.
bool set_extent(TraceRequest& request, uint64_t start, Bytes start_unit, uint64_t length,
                Bytes length_unit);

/// Numbers devices in order of first appearance.
class DeviceNumbers {
 public:
  static constexpr size_t kMaxDevices = size_t{1} << 20U;

  /// Throws BadRow beyond the limit.
  uint32_t number(std::string_view name);

 private:
  std::map<std::string, uint32_t, std::less<>> numbers_;
};

}  // namespace tenure
