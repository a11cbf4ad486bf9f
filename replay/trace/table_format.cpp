#include <fmt/format.h>

#include <algorithm>

#include "base/log.h"
#include "replay/trace/column_names.h"
#include "replay/trace/doubt.h"
#include "replay/trace/formats.h"
#include "replay/trace/text_source.h"

namespace tenure {
namespace {

/// A trace may begin oddly, as with a long copy in large requests, so a doubt is judged on more.
constexpr size_t kLinesForDoubt = 4096;

/// The rows may be in a format, or in units, other than they seem.
class Doubted : public UsageError {
 public:
  using UsageError::UsageError;
};

std::string columns_advice(const std::optional<RowLayout>& layout, const SampleTable& table) {
  if (layout) return suggest_columns(*layout, table);
  return "Name the columns in order, with - for one to ignore, as in --columns "
         "time_s,-,op,offset_bytes,size_bytes";
}

[[noreturn]] void refuse_format(const RowLayout& layout, const Doubt& doubt,
                                const SampleTable& table) {
  throw Doubted(fmt::format(
      "it has the fields of {}, but {}. {}. If it is {}, give --format {}", layout.format,
      doubt.reason, columns_advice(doubt.likelier ? doubt.likelier : guess_layout(table), table),
      layout.format, layout.format));
}

/// Between blanks, names such as "Duration (s)" fall apart, and no longer stand above their
/// columns.
bool is_loose(const Fields& header, const SampleTable& table) {
  return table.separator == kBlanks && !table.rows.empty() && header.size() > table.width();
}

std::optional<RowLayout> layout_by_known_header(const SampleTable& table, const std::string& name) {
  for (const TableFormat& format : table_formats()) {
    if (!name.empty() && name != format.layout.format) continue;
    for (const Fields& header : table.heading) {
      if (is_loose(header, table)) continue;
      std::optional<RowLayout> layout = layout_from_header(format, header);
      if (layout && (!name.empty() || table.rows.empty())) return layout;
      if (!layout || !reads_most_rows(*layout, table)) continue;
      // The header settles the order of the columns, but not their units.
      if (const std::optional<Doubt> doubt = doubt_units(*layout, table)) {
        refuse_format(*layout, *doubt, table);
      }
      return layout;
    }
  }
  return std::nullopt;
}

/// "offset" and "size" mean bytes. A column of them that is mostly not whole sectors more
/// probably counts sectors or blocks.
RowLayout layout_by_names(const Fields& header, const SampleTable& table) {
  RowLayout layout = layout_from_names(header);
  std::optional<std::string> fault = fault_in_names(header);
  const char mark = find_thousands_mark(layout, table);
  for (size_t i = 0; i < header.size(); ++i) {
    Column& column = layout.columns[i];
    if (column != Column::kOffsetBytes && column != Column::kSizeBytes &&
        column != Column::kOpWord) {
      continue;
    }
    const ColumnProfile profile = profile_column(table, i, mark);
    if (column == Column::kOpWord) {
      if (!profile.is_whole() || fault) continue;
      fault = fmt::format("the column {} has numbers, and nothing says which is a read",
                          quote_field(header[i]));
    } else if (!name_states_unit(header[i]) && profile.few_fill_sectors()) {
      column = is_size(column) ? Column::kSizeSectors : Column::kOffsetSectors;
      if (fault) continue;
      fault = fmt::format(
          "most values of the column {} are not multiples of 512, so it may count bytes or sectors",
          quote_field(header[i]));
    }
  }
  if (fault) throw UsageError(*fault + ". " + columns_advice(guess_layout(table, layout), table));
  if (!layout.find_if(is_operation)) {
    log_warning("no column gives the operation, so every row is taken as a read");
  }
  return layout;
}

std::optional<RowLayout> layout_by_position(const SampleTable& table) {
  std::vector<const RowLayout*> likely;
  std::optional<std::pair<const RowLayout*, Doubt>> doubted;
  for (const TableFormat& format : table_formats()) {
    if (!reads_most_rows(format.layout, table)) continue;
    std::optional<Doubt> doubt = doubt_format(format.layout, table);
    if (!doubt) {
      likely.push_back(&format.layout);
    } else if (!doubted || (doubt->likelier && !doubted->second.likelier)) {
      doubted.emplace(&format.layout, std::move(*doubt));
    }
  }
  if (likely.size() > 1) {
    std::vector<std::string> ways;
    for (RowLayout layout : {*likely[0], *likely[1]}) {
      if (!layout.time_unit) layout.time_unit = infer_time_unit(layout, table);
      ways.push_back(
          fmt::format("--format {} for --columns {}", layout.format, column_list(layout)));
    }
    throw Doubted(fmt::format("its rows fit both {} and {}. Give {}", likely[0]->format,
                              likely[1]->format, fmt::join(ways, " or ")));
  }
  if (!likely.empty()) return *likely[0];
  if (doubted) refuse_format(*doubted->first, doubted->second, table);
  return std::nullopt;
}

RowLayout layout_by_flag(const std::string& columns, const SampleTable& table) {
  Fields names;
  split_fields(columns, ',', names);
  RowLayout layout = layout_from_names(names);
  if (const std::optional<std::string> fault = fault_in_names(names)) {
    throw UsageError(
        fmt::format("in --columns, {}. {}", *fault, columns_advice(std::nullopt, table)));
  }
  return layout;
}

/// A published format must have all of the header's names, and in its own order.
RowLayout layout_under_loose_header(const Fields& header, const SampleTable& table) {
  for (const TableFormat& format : table_formats()) {
    std::optional<RowLayout> named = layout_from_header(format, header);
    if (!named || !reads_most_rows(format.layout, table)) continue;
    const auto is_unused = [](Column column) {
      return column == Column::kIgnored || column == Column::kUnusedNumber;
    };
    std::vector<Column> own = format.layout.columns;
    std::erase_if(own, is_unused);
    std::erase_if(named->columns, is_unused);
    if (own == named->columns && !doubt_format(format.layout, table)) return format.layout;
  }
  throw UsageError(fmt::format("its header has {} words, but its rows have {} fields. {}",
                               header.size(), table.width(),
                               columns_advice(guess_layout(table), table)));
}

std::optional<RowLayout> choose_layout(const SampleTable& table, const TraceOptions& options) {
  if (!options.columns.empty()) return layout_by_flag(options.columns, table);
  if (auto layout = layout_by_known_header(table, options.format)) return layout;
  for (const TableFormat& format : table_formats()) {
    if (format.layout.format == options.format) return format.layout;
  }
  if (const auto header = std::ranges::find_if(table.heading, names_columns);
      header != table.heading.end()) {
    if (is_loose(*header, table)) {
      return layout_under_loose_header(*header, table);
    }
    return layout_by_names(*header, table);
  }
  // Under a header that is not understood, the columns could be in any order.
  const Fields* const header = table.header();
  const bool has_header = header != nullptr && table.separator != kBlanks && !is_comment(*header);
  if (!has_header && options.format.empty()) {
    if (auto layout = layout_by_position(table)) return layout;
  }
  const std::optional<RowLayout> guess =
      guess_layout(table, header != nullptr ? layout_from_names(*header) : RowLayout());
  if (!guess && options.format.empty()) return std::nullopt;
  throw UsageError(fmt::format(
      "{}. {}",
      has_header || !guess
          ? "no header names an offset and a size"
          : fmt::format("its rows of {} fields have no header, and are in no known format",
                        table.width()),
      columns_advice(guess, table)));
}

/// Whether runs of tabs only line the fields up, and do not stand for empty ones.
bool is_padded(const SampleTable& plain, const SampleTable& merged, const TraceOptions& options) {
  const size_t width = merged.width();
  const auto has_width = [&](const Fields& row) { return row.size() == width; };
  if (std::ranges::all_of(plain.rows, has_width)) return false;
  const auto even = static_cast<size_t>(std::ranges::count_if(merged.rows, has_width));
  if ((merged.rows.size() - even) * 10 > merged.rows.size()) return false;
  if (!options.columns.empty()) {
    return static_cast<size_t>(std::ranges::count(options.columns, ',')) < width;
  }
  if (std::ranges::any_of(merged.heading,
                          [&](const Fields& line) { return line.size() > width; })) {
    return false;
  }
  return std::ranges::none_of(table_formats(), [&](const TableFormat& format) {
    return reads_most_rows(format.layout, plain);
  });
}

struct TableReading {
  RowLayout layout;
  char separator;
};

std::optional<TableReading> read_table(const SampleLines& sample, const TraceOptions& options) {
  SampleTable table = split_sample(sample);
  if (table.separator == '\t') {
    SampleTable merged = split_sample(sample, kTabRuns);
    if (is_padded(table, merged, options)) table = std::move(merged);
  }
  std::optional<RowLayout> layout = choose_layout(table, options);
  if (!layout) return std::nullopt;
  layout->sector_size = options.sector_size;
  if (options.time_unit) layout->time_unit = options.time_unit;
  layout->thousands_mark = find_thousands_mark(*layout, table);
  if (!layout->time_unit) layout->time_unit = infer_time_unit(*layout, table);
  return TableReading{std::move(*layout), table.separator};
}

std::optional<TableReading> read_table_twice_if_in_doubt(const StoredTrace& stored,
                                                         const SampleLines& sample,
                                                         const TraceOptions& options) {
  try {
    return read_table(sample, options);
  } catch (const Doubted&) {
    const SampleLines more = read_sample(stored, kLinesForDoubt);
    if (more.size() == sample.size()) throw;
    return read_table(more, options);
  }
}

class TableSource : public TextSource {
 public:
  TableSource(const StoredTrace& stored, RowLayout layout, char separator, Warned warned)
      : TextSource(stored, separator, std::move(warned)),
        parser_(std::move(layout)),
        blanks_(separator == kBlanks) {}

 private:
  Row parse(const Fields& fields, TraceRequest& request) override {
    if (has_requests() && is_header_again(fields)) return Row::kNoRequest;
    try {
      return parser_.parse(fields, request) ? Row::kRequest : Row::kNoRequest;
    } catch (const BadRow&) {
      if (resembles_row(fields)) throw;
    }
    if (!has_requests()) header_.assign(fields.begin(), fields.end());
    return Row::kProse;
  }

  /// Files that were joined have a header in each part.
  [[nodiscard]] bool is_header_again(const Fields& fields) const {
    return std::ranges::equal(fields, header_);
  }

  [[nodiscard]] bool resembles_row(const Fields& fields) const {
    if (is_total_row(fields)) return false;
    const size_t numbers = numeric_fields(fields);
    const size_t columns = parser_.layout().columns.size();
    if (has_requests())
      return numbers >= 2 || is_numeric_field(fields[0]) || fields.size() == columns;
    // Above the first row, a damaged one must be told from a title, which may have numbers too.
    if (fields.size() > 1 && is_numeric_field(fields[0])) return true;
    if (blanks_) return numbers >= 2 && numbers * 2 >= fields.size();
    const auto starts_with_digit = [](std::string_view field) {
      return to_whole_number(field.substr(0, 1)).has_value();
    };
    return numbers >= 2 ||
           (fields.size() >= columns && std::ranges::any_of(fields, starts_with_digit));
  }

  RowParser parser_;
  bool blanks_;
  std::vector<std::string> header_;
};

}  // namespace

std::optional<TraceFormat> table_format(const StoredTrace& stored, const SampleLines& sample,
                                        const TraceOptions& options) {
  std::optional<TableReading> reading;
  try {
    reading = read_table_twice_if_in_doubt(stored, sample, options);
  } catch (const UsageError& error) {
    throw UsageError(stored.name + ": " + error.what());
  }
  if (!reading) return std::nullopt;
  RowLayout& layout = reading->layout;
  if (layout.find(Column::kTime) && !layout.time_unit) {
    log_warning("{}: ignoring its times, whose unit is not known; set --time-unit s, ms, us or ns",
                stored.name);
    layout.time_unit = Duration(0);
  }
  const TraceUnits units{.offset = layout.find(Column::kOffsetSectors) ? layout.sector_size : 1_B,
                         .size = layout.find(Column::kSizeSectors) ? layout.sector_size : 1_B,
                         .time = layout.find(Column::kTime) ? *layout.time_unit : Duration(0),
                         .columns = column_list(layout)};
  return TraceFormat{layout.format, units,
                     [stored, layout, separator = reading->separator,
                      warned = std::make_shared<std::atomic<bool>>()] {
                       return std::make_unique<TableSource>(stored, layout, separator, warned);
                     }};
}

}  // namespace tenure
