#include "replay/trace/wpa_rows.h"

#include <fmt/core.h>

#include <algorithm>
#include <utility>

#include "base/log.h"
#include "replay/trace/column_names.h"
#include "replay/trace/numbers.h"
#include "replay/trace/row_groups.h"
#include "replay/trace/text_source.h"

namespace tenure {
namespace {

constexpr std::string_view kUngroup =
    "move all columns to the right of the gold bar, and export again";

class WpaSource : public TextSource {
 public:
  WpaSource(const StoredTrace& stored, const WpaColumns& columns, RowGroups& groups)
      : TextSource(stored, columns.separator, std::make_shared<std::atomic<bool>>()),
        columns_(columns),
        groups_(groups),
        numbers_(columns.thousands_mark, RowOrder::kAny) {}

  std::vector<TraceRequest> read_all() {
    for (TraceRequest request; next(request);) requests_.push_back(request);
    keep_previous();
    groups_.finish();
    return std::move(requests_);
  }

 private:
  /// A row that was read as a request. The next may yet show it to be a group.
  struct Previous {
    RowFigures row;
    uint64_t bytes = 0;
    bool is_flush = false;
  };

  /// Empty for a column that the table lacks, and for a cell with no value.
  static std::string_view cell(const Fields& fields, std::optional<size_t> column) {
    const std::string_view text = column && *column < fields.size() ? fields[*column] : "";
    return text == "-" || equal_ignoring_case(text, "n/a") ? "" : text;
  }

  /// The name of a process or a file may start with #, and so may the header.
  [[nodiscard]] bool is_row_with_hash(const Fields& fields) const override {
    if (std::ranges::equal(fields, columns_.header)) return true;
    const std::string name = plain_name(columns_.header[0]);
    const bool is_text = columns_.type != 0U && columns_.disk != 0U && columns_.time() != 0U &&
                         columns_.size != 0U && columns_.first_byte != 0U &&
                         columns_.last_byte != 0U && columns_.count != 0U && name != "line" &&
                         !name.empty();
    return is_text && !fields[0].starts_with("# ") &&
           (to_whole_number(cell(fields, columns_.count)) ||
            cell(fields, columns_.size).find_first_of("0123456789") == 0 ||
            cell(fields, columns_.first_byte).find_first_of("0123456789") == 0);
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
    if (is_total(fields)) return Row::kNoRequest;
    if (fields.size() > columns_.header.size()) {
      throw BadRow(fmt::format(
          "the row has {} fields, but the header has {}. Export with a separator that no field "
          "holds: wpaexporter -delimiter ;",
          fields.size(), columns_.header.size()));
    }
    const RowFigures row = figures(fields);
    const bool is_group = shows_group(fields, row);
    if (!is_group && is_member_of_previous(row)) regroup_previous();
    keep_previous();
    groups_.move_to(row);
    if (!is_group) return member(fields, row, request);
    const bool lacks_only_time = row.count == 1U && row.first_byte && operation_word(row.type);
    groups_.add_group(row, lacks_only_time ? "has no time" : "");
    return Row::kNoRequest;
  }

  [[nodiscard]] bool is_group_name(const Fields& fields) const {
    return (columns_.type == 0U && operation_word(fields[0])) ||
           (columns_.disk == 0U && to_whole_number(fields[0]));
  }

  [[nodiscard]] bool is_total(const Fields& fields) const {
    return is_one_of(fields[0].substr(0, fields[0].find_first_of(" :(")), {"total", "totals"}) &&
           !operation_word(cell(fields, columns_.type));
  }

  [[nodiscard]] RowFigures figures(const Fields& fields) const {
    RowFigures row{line_number(), std::string(cell(fields, columns_.type)),
                   std::string(cell(fields, columns_.disk))};
    if (const auto count = cell(fields, columns_.count); !count.empty()) {
      row.count = whole(count, "count");
    }
    if (const auto size = cell(fields, columns_.size); !size.empty() && !row.is_flush()) {
      row.bytes = size_in_bytes(size);
      row.rounding = columns_.has_exact_size() ? 0 : rounding_of(size);
    }
    if (row.is_flush()) {
      row.bytes = 0;
      return row;
    }
    row.first_byte = to_whole(cell(fields, columns_.first_byte));
    row.last_byte = to_whole(cell(fields, columns_.last_byte));
    return row;
  }

  /// Whether the row by itself shows that it is no request.
  [[nodiscard]] bool shows_group(const Fields& fields, const RowFigures& row) const {
    if (row.count.value_or(1) != 1) return true;
    if (columns_.time() && cell(fields, columns_.time()).empty()) return true;
    if (row.is_flush()) return false;
    if (!columns_.time() && cell(fields, columns_.first_byte).empty() &&
        cell(fields, columns_.last_byte).empty()) {
      return true;
    }
    if (!row.bytes || !row.first_byte || !row.last_byte) return false;
    if (columns_.has_exact_size() && row.bytes == 0U) return false;
    const uint64_t span = *row.last_byte + 1 - *row.first_byte;
    const uint64_t apart = std::max(*row.bytes, span) - std::min(*row.bytes, span);
    if (apart <= std::max<uint64_t>(row.rounding, 1)) return false;
    if (!columns_.count) return true;
    throw BadRow(fmt::format("the size is {}, but the offsets span {} bytes",
                             quote_field(cell(fields, columns_.size)), span));
  }

  /// Only a group's members leave its IO Type or Disk blank.
  [[nodiscard]] bool is_member_of_previous(const RowFigures& row) const {
    if (!previous_) return false;
    const RowFigures& above = previous_->row;
    const bool inherits = (row.type.empty() && !above.type.empty()) ||
                          (row.disk.empty() && !above.disk.empty() && !row.is_flush());
    return inherits && above.could_hold(row);
  }

  void regroup_previous() {
    if (previous_->bytes > 0 || previous_->is_flush) requests_.pop_back();
    groups_.add_group(previous_->row, "gives its IO Type or Disk to the next");
    previous_.reset();
  }

  void keep_previous() {
    if (previous_) groups_.add_request(previous_->row, previous_->bytes, previous_->is_flush);
    previous_.reset();
  }

  Row member(const Fields& fields, const RowFigures& row, TraceRequest& request) {
    const std::string_view type = row.type.empty() ? groups_.type() : row.type;
    const std::string_view disk = row.disk.empty() ? groups_.disk() : row.disk;
    const std::optional<TraceOp> op = operation_word(type);
    if (type.empty() || (columns_.disk && disk.empty() && op != TraceOp::kFlush)) {
      const char* const doubt = type.empty() ? "has no IO Type" : "has no Disk";
      if (!row.count && !row.bytes) {
        throw BadRow(fmt::format("the row {}. If it is a group, {}", doubt, kUngroup));
      }
      groups_.add_group(row, doubt);
      return Row::kNoRequest;
    }
    if (!op) {
      throw BadRow(
          fmt::format("the IO Type is {}, but must be Read, Write or Flush", quote_field(type)));
    }
    const bool is_flush = op == TraceOp::kFlush;
    const Extent extent = is_flush ? Extent() : extent_of(fields);
    previous_ = {row, extent.length.count, is_flush};
    request.op = *op;
    if (!disk.empty()) device_ = devices_.number(disk);
    request.device = device_;
    request.time = columns_.time() ? time(cell(fields, columns_.time())) : Duration(0);
    return set_extent(request, extent.offset.value, 1_B, extent.length.count, 1_B)
               ? Row::kRequest
               : Row::kNoRequest;
  }

  [[nodiscard]] Extent extent_of(const Fields& fields) const {
    const std::string_view size = cell(fields, columns_.size);
    uint64_t length = columns_.size ? size_in_bytes(size) : 0;
    if (columns_.has_exact_size() && length == 0) return {};
    require_sectors(length, "size", size);
    const std::string_view first = cell(fields, columns_.first_byte);
    const uint64_t start = columns_.first_byte ? whole(first, "Min Offset") : 0;
    require_sectors(start, "Min Offset", first);
    if (!columns_.last_byte) return {Offset{start}, Bytes{length}};
    // It is the last byte, or in some copies the one after.
    const std::string_view last = cell(fields, columns_.last_byte);
    uint64_t end = whole(last, "Max Offset");
    if (end % kSectorSize != 0) require_sectors(++end, "Max Offset", last);
    if (!columns_.first_byte) return {Offset{end - length}, Bytes{length}};
    if (!columns_.has_exact_size()) length = end - start;
    return {Offset{start}, Bytes{length}};
  }

  void require_sectors(uint64_t bytes, std::string_view what, std::string_view text) const {
    if (bytes % kSectorSize == 0) return;
    std::string cause = fmt::format(
        "the {} is {}, but a disk's requests are whole sectors of 512 bytes. If a separator or a "
        "spreadsheet has changed the number, use wpaexporter -delimiter ; and its file as it is",
        what, quote_field(text));
    if (!columns_.advice.empty()) {
      cause +=
          ". If the number is right and the table has no groups, give --columns " + columns_.advice;
    }
    throw BadRow(cause);
  }

  /// These columns have no fractions, so any mark in them groups digits.
  static char mark_in(std::string_view text) {
    return text.find(',') == std::string_view::npos ? '.' : ',';
  }
  static uint64_t whole(std::string_view text, std::string_view what) {
    return NumberReader(mark_in(text)).whole(text, what);
  }
  static std::optional<uint64_t> to_whole(std::string_view text) {
    if (const std::optional<uint64_t> value = to_count(text)) return value;
    return to_whole_number(without_thousands(text, mark_in(text)).value_or(""));
  }

  /// A request may have begun before the recording did.
  Duration time(std::string_view text) {
    if (!text.starts_with('-')) return numbers_.time(text, columns_.time_unit);
    return Duration(
        0 - static_cast<uint64_t>(numbers_.time(text.substr(1), columns_.time_unit).count()));
  }

  /// The mark of thousands in a size that may have a fraction, or 0.
  [[nodiscard]] char size_mark(std::string_view size) const {
    const size_t at = size.find_first_of(".,");
    if (columns_.thousands_mark != 0 || at == std::string_view::npos)
      return columns_.thousands_mark;
    if (at != size.find_last_of(".,")) return size[at];
    // Sectors are halves of a KB, so no other three digits are a fraction.
    const bool is_fraction =
        !columns_.has_bare_sizes && (size.ends_with("000") || size.ends_with("500"));
    return columns_.size_unit == 1_KiB && !is_fraction && without_thousands(size, size[at])
               ? size[at]
               : '\0';
  }

  [[nodiscard]] uint64_t size_in_bytes(std::string_view text) const {
    if (columns_.has_exact_size()) return whole(text, "size");
    const std::string plain = without_thousands(text, size_mark(text)).value_or(std::string(text));
    const std::optional<uint64_t> bytes = to_scaled_number(plain, columns_.size_unit.count);
    if (!bytes)
      throw BadRow(fmt::format("the size is {}, but must be a number", quote_field(text)));
    return (*bytes + kSectorSize / 2) / kSectorSize * kSectorSize;
  }

  /// The bytes that the last digit of a size stands for, and at least a sector.
  [[nodiscard]] uint64_t rounding_of(std::string_view size) const {
    const size_t mark = size.find_last_of(".,");
    const bool is_whole = mark == std::string_view::npos || size[mark] == size_mark(size);
    uint64_t bytes = columns_.size_unit.count;
    for (size_t digits = is_whole ? 0 : size.size() - mark - 1; digits > 0; --digits) bytes /= 10;
    return std::max<uint64_t>(bytes, kSectorSize);
  }

  const WpaColumns& columns_;
  RowGroups& groups_;
  NumberReader numbers_;
  DeviceNumbers devices_;
  uint32_t device_ = 0;  // A flush with no Disk goes to that of the request before it.
  bool below_header_ = false;
  std::optional<Previous> previous_;
  std::vector<TraceRequest> requests_;
};

}  // namespace

std::vector<TraceRequest> read_wpa_requests(const StoredTrace& stored, const WpaColumns& columns) {
  RowGroups groups;
  std::vector<TraceRequest> requests = WpaSource(stored, columns, groups).read_all();
  if (const std::optional<RowGroups::Shortfall>& group = groups.shortfall()) {
    if (!group->doubt.empty()) {
      throw Failure(fmt::format(
          "{} line {}: the row {}, like a group, but the rows below do not add up to it. Fill in "
          "the blanks, or {}",
          stored.name, group->line, group->doubt, kUngroup));
    }
    const std::string text = fmt::format(
        "{} line {}: the row stands for requests that the table does not list one by one, each "
        "with its time. Expand all groups, or {}",
        stored.name, group->line, kUngroup);
    if (groups.lacks_most()) throw Failure(text);
    log_warning("{}. They are left out", text);
  }
  const auto is_earlier = [](const TraceRequest& a, const TraceRequest& b) {
    return a.time < b.time;
  };
  std::stable_sort(requests.begin(), requests.end(), is_earlier);
  return requests;
}

}  // namespace tenure
