#pragma once

#include <cstdint>
#include <functional>
#include <initializer_list>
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
/// As a separator: any run of tabs, in a table that is padded with them.
inline constexpr char kTabRuns = '\v';

/// Why one row or record cannot be read. Its reader adds the file and the place.
class BadRow : public Failure {
 public:
  using Failure::Failure;
};

/// Splits a line, and takes blanks and quotes off each field. Empty fields at the end are dropped.
void split_fields(std::string_view line, char separator, Fields& fields);

bool equal_ignoring_case(std::string_view text, std::string_view lower_case);
bool is_one_of(std::string_view text, std::initializer_list<std::string_view> lower_case);
/// Quoted, shortened, and safe to print on a terminal.
std::string quote_field(std::string_view text);

/// For "R", "Write", "trim" and so on.
std::optional<TraceOp> operation_word(std::string_view word);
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
  std::string last_name_;
  uint32_t last_number_ = 0;
};

}  // namespace tenure
