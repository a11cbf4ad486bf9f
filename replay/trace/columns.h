#pragma once

#include <optional>
#include <span>
#include <string>
#include <vector>

#include "replay/trace/fields.h"
#include "replay/trace/numbers.h"

namespace tenure {

/// What one column of a table holds.
enum class Column : uint8_t {
  kIgnored,
  kUnusedNumber,  ///< Not needed, but it helps to tell formats apart.
  kTime,
  kDevice,  ///< Several such columns name a device together.
  kDeviceNumber,
  kOffsetBytes,
  kOffsetSectors,
  kSizeBytes,
  kSizeSectors,
  kOpWord,         ///< R, Write, trim and so on.
  kOpWordOrBlank,  ///< A blank one is no request.
  kOpScsi,
  kOpOneIsWrite,
  kOpOneIsRead,
  kOpOddIsWrite,  ///< Flags, of which only the lowest bit counts.
  kOpOddIsRead,
};

constexpr bool is_time(Column column) { return column == Column::kTime; }
constexpr bool is_offset(Column column) {
  return column == Column::kOffsetBytes || column == Column::kOffsetSectors;
}
constexpr bool is_size(Column column) {
  return column == Column::kSizeBytes || column == Column::kSizeSectors;
}
constexpr bool is_operation(Column column) { return column >= Column::kOpWord; }

/// How to read the rows of one file.
struct RowLayout {
  std::string format;
  std::vector<Column> columns;
  std::optional<Duration> time_unit;  ///< Nothing until it is known.
  Bytes sector_size{kSectorSize};
  bool open_ended = false;  ///< Rows may have more fields.
  char thousands_mark = 0;  ///< As NumberReader takes it.

  [[nodiscard]] std::optional<size_t> find(Column column) const;
  [[nodiscard]] std::optional<size_t> find_if(bool (*is_kind)(Column)) const;
};

/// Turns rows into requests.
class RowParser {
 public:
  explicit RowParser(RowLayout layout);

  /// False for a row that asks for no I/O. Throws BadRow.
  bool parse(const Fields& fields, TraceRequest& request);
  [[nodiscard]] const RowLayout& layout() const { return layout_; }

 private:
  void check_width(const Fields& fields) const;

  RowLayout layout_;
  NumberReader numbers_;
  size_t needed_ = 0;  // Columns after this many may be empty.
  DeviceNumbers devices_;
  std::string device_;
};

/// A published format with fixed columns.
struct TableFormat {
  RowLayout layout;
  /// The plain names of its columns, for copies that have a header. Empty for one that may be
  /// absent.
  std::vector<std::string_view> header;
};

std::span<const TableFormat> table_formats();

}  // namespace tenure
