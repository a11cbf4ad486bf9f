#pragma once

#include <optional>
#include <span>
#include <string>
#include <vector>

#include "replay/trace/fields.h"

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
  kOpDiskSimFlags,
};

/// How to read the rows of one file.
struct RowLayout {
  std::string format;
  std::vector<Column> columns;
  std::optional<Duration> time_unit;  ///< Nothing until it is known.
  Bytes sector_size{kSectorSize};
  bool open_ended = false;  ///< Rows may have more fields.

  [[nodiscard]] std::optional<size_t> find(Column column) const;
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
  size_t needed_ = 0;  // Columns after this many may be empty.
  DeviceNumbers devices_;
  std::string device_;
};

/// A published format with fixed columns.
struct TableFormat {
  enum class Separator : uint8_t { kAny, kBlank };

  RowLayout layout;
  /// The names of its columns, for copies that have a header. Lower case, letters and digits only.
  std::vector<std::string_view> header;
  /// A format of nothing but numbers is recognised only with its own kind of separator.
  Separator separator = Separator::kAny;
};

std::span<const TableFormat> table_formats();

/// The format's layout in this header's order. Nothing if it lacks one of the format's columns.
std::optional<RowLayout> layout_from_header(const TableFormat& format, const Fields& header);

/// Whether the fields name at least an offset and a size.
bool names_columns(const Fields& header);
/// The layout of CSV with these column names. Throws UsageError if they leave doubt.
RowLayout layout_from_names(const Fields& header);
/// Whether a column's name says if it counts bytes or sectors.
bool name_states_unit(std::string_view name);

}  // namespace tenure
