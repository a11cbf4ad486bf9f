#include <fmt/core.h>

#include <algorithm>
#include <utility>

#include "base/log.h"
#include "replay/trace/column_names.h"
#include "replay/trace/formats.h"
#include "replay/trace/numbers.h"
#include "replay/trace/row_groups.h"
#include "replay/trace/sample_table.h"
#include "replay/trace/text_source.h"

// The Disk Usage table of Windows Performance Analyzer, from wpaexporter or the clipboard. Its user
// chooses the columns, their units and the order of the rows. Rows may be grouped: a group's row
// has the sums of its members, and they may leave out the fields by which they are grouped.

namespace tenure {
namespace {

using namespace std::chrono_literals;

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

  [[nodiscard]] std::optional<size_t> time() const { return init_time ? init_time : complete_time; }
  [[nodiscard]] bool has_exact_size() const { return size && size_unit == 1_B; }
};

std::optional<Bytes> wpa_size_unit(std::string_view unit) {
  if (unit.empty() || unit == "b" || unit == "bytes") return 1_B;
  if (unit == "kb" || unit == "kib") return 1_KiB;
  if (unit == "mb" || unit == "mib") return 1_MiB;
  if (unit == "gb" || unit == "gib") return 1_GiB;
  return std::nullopt;
}

/// Without the name of the way in which groups are summed up, which may follow.
std::string wpa_name(std::string_view field) {
  std::string name = plain_name(field);
  for (const std::string_view suffix : {"sum", "min", "max", "count"}) {
    if (name.size() > suffix.size() && name.ends_with(suffix)) {
      return name.substr(0, name.size() - suffix.size());
    }
  }
  return name;
}

WpaColumns find_wpa_columns(const Fields& header, char separator) {
  WpaColumns columns{separator, {header.begin(), header.end()}};
  for (size_t i = 0; i < header.size(); ++i) {
    const std::string name = wpa_name(header[i]);
    const auto take = [&](std::optional<size_t>& column, bool matches) {
      if (matches && !column) column = i;
    };
    take(columns.type, name == "iotype");
    take(columns.init_time, name.starts_with("inittime"));
    take(columns.complete_time, name.starts_with("completetime"));
    take(columns.first_byte, name == "minoffset" || name == "minoffsetb");
    take(columns.last_byte, name == "maxoffset" || name == "maxoffsetb");
    take(columns.disk, name == "disk" || name == "disks" || name == "disknumber");
    take(columns.count, name == "count");
    columns.has_service_time = columns.has_service_time || name.starts_with("diskservicetime");
    const std::optional<Bytes> unit =
        name.starts_with("size") ? wpa_size_unit(name.substr(4)) : std::nullopt;
    if (unit && (!columns.size || *unit < columns.size_unit)) {
      columns.size = i;
      columns.size_unit = *unit;
    }
  }
  return columns;
}

std::optional<WpaColumns> find_wpa_header(const SampleLines& sample) {
  Fields fields;
  for (const std::string& line : sample) {
    // Every such header has a name with one of these, and no row of another format does.
    const std::string plain = plain_name(line);
    if (plain.find("offset") == std::string::npos && plain.find("time") == std::string::npos)
      continue;
    for (const char separator : {';', '\t', '|', ','}) {
      split_fields(line, separator, fields);
      if (fields.size() < 2) continue;
      WpaColumns columns = find_wpa_columns(fields, separator);
      if (names_columns(fields) && !columns.first_byte) continue;
      if (columns.first_byte || columns.last_byte || columns.has_service_time ||
          (columns.type && columns.time())) {
        return columns;
      }
    }
  }
  return std::nullopt;
}

void require_wpa_columns(const WpaColumns& columns, const std::string& name) {
  const auto require = [&](bool present, const char* what) {
    if (present) return;
    throw Failure(fmt::format(
        "{} looks like a Disk Usage table of Windows Performance Analyzer, but lacks {}. Export it "
        "with IO Type, Init Time, Size, Min Offset, Max Offset and Disk",
        name, what));
  };
  require(columns.first_byte || columns.last_byte, "the column Min Offset");
  require(columns.type.has_value(), "the column IO Type");
  // Three decimals of a megabyte do not tell one sector from the next.
  require((columns.first_byte && columns.last_byte) || (columns.size && columns.size_unit <= 1_KiB),
          "the column Size, in B or KB");
  if (!columns.disk) log_warning("{} has no column Disk, so all rows are taken as of one", name);
  if (!columns.time()) log_warning("{} has no column Init Time, so rows keep their order", name);
}

void settle_wpa_numbers(WpaColumns& columns, const SampleLines& sample, const TraceOptions& options,
                        const std::string& name) {
  const SampleTable table = split_sample(sample, columns.separator);
  RowLayout layout{.columns = std::vector(columns.header.size(), Column::kIgnored)};
  if (columns.has_exact_size()) layout.columns[*columns.size] = Column::kSizeBytes;
  if (columns.first_byte) layout.columns[*columns.first_byte] = Column::kOffsetBytes;
  if (columns.time()) layout.columns[*columns.time()] = Column::kTime;
  columns.thousands_mark = find_thousands_mark(layout, table);
  if (!columns.time()) return;
  const std::string& title = columns.header[*columns.time()];
  const std::string plain = wpa_name(title);
  const std::string unit = plain.substr(plain.find("time") + 4);
  const bool has_dates = profile_column(table, *columns.time()).clocks > 0;
  const std::optional<Duration> named = unit.empty() || has_dates ? 1s : time_unit_named(unit);
  if (!named && !options.time_unit) {
    throw UsageError(fmt::format("{}: the unit of the column {} is not known; set --time-unit",
                                 name, quote_field(title)));
  }
  columns.time_unit = options.time_unit ? *options.time_unit : *named;
}

class WpaSource : public TextSource {
 public:
  WpaSource(const StoredTrace& stored, const WpaColumns& columns, RowGroups& groups)
      : TextSource(stored, columns.separator, std::make_shared<std::atomic<bool>>()),
        columns_(columns),
        groups_(groups),
        numbers_(columns.thousands_mark) {}

 private:
  /// Empty for a column that the table lacks, and for a cell with no value.
  static std::string_view cell(const Fields& fields, std::optional<size_t> column) {
    const std::string_view text = column && *column < fields.size() ? fields[*column] : "";
    return text == "-" || equal_ignoring_case(text, "n/a") ? "" : text;
  }

  Row parse(const Fields& fields, TraceRequest& request) override {
    if (std::ranges::equal(fields, columns_.header)) {
      below_header_ = true;
      return Row::kNoRequest;
    }
    if (!below_header_) return Row::kProse;
    if (std::ranges::count(line(), '"') % 2 != 0)
      throw BadRow("the row has a quote that is not closed");
    if (fields.size() == 1 && !is_group_name(fields)) return Row::kProse;
    if (is_total_row(fields) && !operation_word(cell(fields, columns_.type)))
      return Row::kNoRequest;
    if (fields.size() > columns_.header.size()) {
      throw BadRow(fmt::format(
          "the row has {} fields, but the header has {}. Export with a separator that no field "
          "holds: wpaexporter -delimiter ;",
          fields.size(), columns_.header.size()));
    }
    // The members of a group may leave these to the group's row.
    if (const auto type = cell(fields, columns_.type); !type.empty()) type_ = type;
    if (const auto disk = cell(fields, columns_.disk); !disk.empty()) disk_ = disk;
    const std::string_view count = cell(fields, columns_.count);
    const uint64_t members = count.empty() ? 1 : whole(count, "count");
    if (members != 1) return group(fields);
    if (columns_.time() && cell(fields, columns_.time()).empty()) {
      note_untimed_row(fields);
      return group(fields);
    }
    return member(fields, request);
  }

  /// A row that has all of a request but its time must be a group of one, whose member follows.
  void note_untimed_row(const Fields& fields) {
    const std::optional<TraceOp> op = operation_word(cell(fields, columns_.type));
    const std::string_view first = cell(fields, columns_.first_byte);
    const std::string_view last = cell(fields, columns_.last_byte);
    const std::string_view size = cell(fields, columns_.size);
    if (!op || op == TraceOp::kFlush || first.empty() || size.empty()) return;
    const uint64_t start = whole(first, "Min Offset");
    const uint64_t length = size_in_bytes(size);
    const bool is_one = last.empty() ? columns_.count.has_value()
                                     : agrees(size, length, whole(last, "Max Offset") + 1 - start);
    if (is_one) untimed_ = {line_number(), start, start + length};
  }

  [[nodiscard]] bool is_group_name(const Fields& fields) const {
    return (columns_.type == 0U && operation_word(fields[0])) ||
           (columns_.disk == 0U && to_whole_number(fields[0]));
  }

  Row group(const Fields& fields) {
    const std::string_view count = cell(fields, columns_.count);
    const std::string_view size = cell(fields, columns_.size);
    if (columns_.count) {
      groups_.add_group(count.empty() ? 0 : whole(count, "count"), line_number());
    } else if (!size.empty()) {
      const uint64_t bytes = size_in_bytes(size);
      // A sum that was rounded may be above that of its members.
      const uint64_t slack = columns_.has_exact_size() ? 0 : rounding_of(size);
      groups_.add_group(bytes - std::min(bytes, slack), line_number());
    }
    return Row::kNoRequest;
  }

  Row member(const Fields& fields, TraceRequest& request) {
    const std::optional<TraceOp> op = operation_word(type_);
    const std::string_view size = cell(fields, columns_.size);
    const std::string_view first = cell(fields, columns_.first_byte);
    const std::string_view last = cell(fields, columns_.last_byte);
    uint64_t start = 0;
    uint64_t length = 0;
    if (op != TraceOp::kFlush) {
      if (first.empty() && last.empty() && !columns_.time()) return group(fields);
      if (columns_.size) length = size_in_bytes(size);
      if (columns_.first_byte) start = whole(first, "Min Offset");
      const uint64_t end = columns_.last_byte ? whole(last, "Max Offset") + 1 : start + length;
      if (!columns_.first_byte) start = end - length;
      const bool is_empty = columns_.has_exact_size() && length == 0;
      if (columns_.size && !is_empty && !agrees(size, length, end - start)) {
        if (!columns_.count) return group(fields);
        throw BadRow(fmt::format("the size is {}, but the offsets span {} bytes", quote_field(size),
                                 end - start));
      }
      if (!columns_.has_exact_size()) length = end - start;
    }
    if (!op) {
      throw BadRow(
          fmt::format("the IO Type is {}, but must be Read, Write or Flush", quote_field(type_)));
    }
    if (const auto row = std::exchange(untimed_, {});
        row.line != 0 && (op == TraceOp::kFlush || start < row.start || start >= row.end)) {
      throw BadRow(fmt::format("the request above it, in line {}, has no time", row.line));
    }
    if (columns_.disk && disk_.empty()) throw BadRow("the Disk is missing");
    groups_.add_request(columns_.count ? 1 : length);
    request.op = *op;
    request.device = devices_.number(disk_);
    request.time = columns_.time() ? time(cell(fields, columns_.time())) : Duration(0);
    return set_extent(request, start, 1_B, length, 1_B) ? Row::kRequest : Row::kNoRequest;
  }

  /// These columns have no fractions, so any mark in them groups digits.
  static uint64_t whole(std::string_view text, std::string_view what) {
    return NumberReader(text.find(',') == std::string_view::npos ? '.' : ',').whole(text, what);
  }

  /// A request may have begun before the recording did.
  Duration time(std::string_view text) {
    if (!text.starts_with('-')) return numbers_.time(text, columns_.time_unit);
    return Duration(
        0 - static_cast<uint64_t>(numbers_.time(text.substr(1), columns_.time_unit).count()));
  }

  [[nodiscard]] uint64_t size_in_bytes(std::string_view text) const {
    if (columns_.has_exact_size()) return whole(text, "size");
    const std::string plain =
        without_thousands(text, columns_.thousands_mark).value_or(std::string(text));
    const std::optional<uint64_t> bytes = to_scaled_number(plain, columns_.size_unit.count);
    if (!bytes)
      throw BadRow(fmt::format("the size is {}, but must be a number", quote_field(text)));
    return (*bytes + kSectorSize / 2) / kSectorSize * kSectorSize;
  }

  /// The bytes that the last digit of a size stands for, and at least a sector.
  [[nodiscard]] uint64_t rounding_of(std::string_view size) const {
    const size_t mark = size.find_last_of(".,");
    const bool is_whole = mark == std::string_view::npos || size[mark] == columns_.thousands_mark;
    uint64_t bytes = columns_.size_unit.count;
    for (size_t digits = is_whole ? 0 : size.size() - mark - 1; digits > 0; --digits) bytes /= 10;
    return std::max<uint64_t>(bytes, kSectorSize);
  }

  [[nodiscard]] bool agrees(std::string_view size, uint64_t length, uint64_t span) const {
    const uint64_t apart = std::max(length, span) - std::min(length, span);
    return apart <= (columns_.has_exact_size() ? 1 : rounding_of(size));
  }

  struct UntimedRow {
    uint64_t line = 0;
    uint64_t start = 0;
    uint64_t end = 0;
  };

  const WpaColumns& columns_;
  RowGroups& groups_;
  NumberReader numbers_;
  DeviceNumbers devices_;
  bool below_header_ = false;
  std::string type_;
  std::string disk_;
  UntimedRow untimed_;
};

std::vector<TraceRequest> read_wpa_requests(const StoredTrace& stored, const WpaColumns& columns) {
  RowGroups groups;
  WpaSource source(stored, columns, groups);
  std::vector<TraceRequest> requests;
  for (TraceRequest request; source.next(request);) requests.push_back(request);
  groups.finish();
  if (groups.short_line() != 0) {
    const std::string text = fmt::format(
        "{} line {}: the row stands for requests that the table does not list one by one, each "
        "with "
        "its time. Expand all groups, or move all columns to the right of the gold bar, and export "
        "again",
        stored.name, groups.short_line());
    if (groups.lacks_most()) throw Failure(text);
    log_warning("{}. They are left out", text);
  }
  const auto is_earlier = [](const TraceRequest& a, const TraceRequest& b) {
    return a.time < b.time;
  };
  std::stable_sort(requests.begin(), requests.end(), is_earlier);
  return requests;
}

}  // namespace

std::optional<TraceFormat> wpa_format(const StoredTrace& stored, const SampleLines& sample,
                                      const TraceOptions& options) {
  if (!options.format.empty() && options.format != "wpa") return std::nullopt;
  std::optional<WpaColumns> columns = find_wpa_header(sample);
  if (!columns && options.format.empty()) return std::nullopt;
  if (!columns) {
    throw UsageError(stored.name +
                     ": no header names the column Min Offset. Export the table with its header, "
                     "or name its columns with --columns");
  }
  require_wpa_columns(*columns, stored.name);
  settle_wpa_numbers(*columns, sample, options, stored.name);
  const TraceUnits units{
      .offset = 1_B, .size = columns->size ? columns->size_unit : 1_B, .time = columns->time_unit};
  return TraceFormat{"wpa", units, open_from_memory(read_wpa_requests(stored, *columns))};
}

}  // namespace tenure
