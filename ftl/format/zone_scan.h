#pragma once

#include <cstdint>
#include <optional>

#include "base/large_array.h"
#include "ftl/format/log_format.h"
#include "io/device.h"

namespace tenure {

/// Goes through a zone page by page in search of log pages, past any that cannot be read.
class ZoneScan {
 public:
  ZoneScan(Device& flash, Offset zone, Bytes fill);

  /// Moves to the next page. False at the end.
  Task<bool> next();

  [[nodiscard]] Offset offset() const { return zone_ + blocks_to_bytes(index()); }
  /// Within the zone.
  [[nodiscard]] uint64_t index() const { return passed_ - 1; }
  [[nodiscard]] const Status& read_status() const { return read_status_; }
  /// Zeroes if it cannot be read.
  [[nodiscard]] Page bytes();
  [[nodiscard]] const std::optional<LogPage>& log_page() const { return log_page_; }

  /// Whether a page so far was neither a log page, nor zeroes, nor unreadable.
  [[nodiscard]] bool has_seen_data() const { return data_pages_ > 0; }
  /// Whether more such pages have come in a row than a torn group leaves.
  [[nodiscard]] bool is_in_data() const { return data_pages_in_a_row_ > kMaxGroupPages; }

 private:
  Device& flash_;
  Offset zone_;
  uint64_t pages_;
  AlignedBuffer step_;
  bool step_was_read_ = false;
  uint64_t passed_ = 0;
  Status read_status_;
  std::optional<LogPage> log_page_;
  uint64_t data_pages_ = 0;
  uint64_t data_pages_in_a_row_ = 0;
};

}  // namespace tenure
