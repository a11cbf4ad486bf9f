#pragma once

#include <optional>
#include <string>
#include <vector>

#include "replay/trace/input.h"
#include "replay/trace/request.h"

// The rows of Windows Performance Analyzer's Disk Usage table. They may be grouped: a group's row
// has the sums of its members, and they may leave out the fields by which they are grouped.

namespace tenure {

/// Where the table has each column that is of use.
struct WpaColumns {
  char separator = ',';
  std::vector<std::string> header;
  std::optional<size_t> type;
  std::optional<size_t> init_time;
  std::optional<size_t> complete_time;
  std::optional<size_t> size;
  std::optional<size_t> first_byte;
  std::optional<size_t> last_byte;
  std::optional<size_t> disk;
  std::optional<size_t> count;
  bool has_service_time = false;
  Bytes size_unit = 1_B;
  Duration time_unit{0};
  char thousands_mark = 0;
  bool has_bare_sizes = false;  ///< Sizes have decimals only where they need them.
  std::string advice;           ///< The --columns that read it as a plain table, if any do.

  [[nodiscard]] std::optional<size_t> time() const { return init_time ? init_time : complete_time; }
  [[nodiscard]] bool has_exact_size() const { return size && size_unit == 1_B; }
};

/// In the order of their times. Warns of requests that collapsed groups hide, and throws Failure if
/// most are hidden or if a row cannot be told from a group.
std::vector<TraceRequest> read_wpa_requests(const StoredTrace& stored, const WpaColumns& columns);

}  // namespace tenure
