#include <fmt/format.h>

#include <algorithm>

#include "base/log.h"
#include "replay/trace/columns.h"
#include "replay/trace/formats.h"
#include "replay/trace/text_source.h"

namespace tenure {
namespace {

using namespace std::chrono_literals;

bool is_numeric_field(std::string_view field) { return to_timestamp(field, 1ns).has_value(); }

size_t numeric_fields(const Fields& fields) {
  return static_cast<size_t>(std::ranges::count_if(fields, is_numeric_field));
}

bool is_total_row(const Fields& fields) {
  return equal_ignoring_case(fields[0].substr(0, 5), "total");
}

/// The sample as fields: the rows of data, and the lines above them.
struct SampleTable {
  char separator = ',';
  std::vector<Fields> heading;
  std::vector<Fields> rows;
};

/// The separator is the one that yields the most numbers.
SampleTable split_sample(const SampleLines& sample) {
  SampleTable best;
  size_t best_score = 0;
  // Semicolons come first, since commas may then be decimal marks; tabs before blanks, since
  // only they keep an empty field.
  for (const char separator : {';', '\t', '|', ',', kBlanks}) {
    SampleTable table{separator};
    size_t score = 0;
    Fields fields;
    for (const std::string& line : sample) {
      split_fields(line, separator, fields);
      if (fields.empty()) continue;
      const size_t numbers = numeric_fields(fields);
      const bool is_row = numbers >= 2 && !is_comment(fields) && !is_total_row(fields);
      if (is_row) table.rows.push_back(fields);
      if (numbers == 0 && table.rows.empty()) table.heading.push_back(fields);
      if (is_row) score += numbers;
    }
    const bool settled = best.separator == ';' && best.rows.size() * 2 > sample.size();
    if (score > best_score && !settled) {
      best = std::move(table);
      best_score = score;
    }
  }
  return best;
}

/// How many of the sample's rows the layout reads.
size_t rows_read(const RowLayout& layout, const SampleTable& table) {
  RowParser parser(layout);
  const std::optional<size_t> flags = layout.find(Column::kOpDiskSimFlags);
  const std::optional<size_t> scsi = layout.find(Column::kOpScsi);
  return static_cast<size_t>(std::ranges::count_if(table.rows, [&](const Fields& row) {
    try {
      TraceRequest request;
      const bool is_request = parser.parse(row, request);
      // Any number passes for flags or an opcode, so these must be likely ones.
      return (!flags || row[*flags].size() <= 3) && (!scsi || is_request);
    } catch (const BadRow&) {
      return false;
    }
  }));
}

bool reads_most_rows(const RowLayout& layout, const SampleTable& table) {
  return rows_read(layout, table) * 2 >= std::max<size_t>(table.rows.size(), 1);
}

std::optional<RowLayout> layout_by_known_header(const SampleTable& table, const std::string& name) {
  for (const TableFormat& format : table_formats()) {
    if (!name.empty() && name != format.layout.format) continue;
    for (const Fields& header : table.heading) {
      std::optional<RowLayout> layout = layout_from_header(format, header);
      if (layout && (!name.empty() || reads_most_rows(*layout, table))) return layout;
    }
  }
  return std::nullopt;
}

/// "offset" and "size" mean bytes. A column of them that is mostly not whole sectors more
/// probably counts sectors or blocks.
void refuse_doubtful_units(const RowLayout& layout, const Fields& header,
                           const SampleTable& table) {
  for (const Column column : {Column::kOffsetBytes, Column::kSizeBytes}) {
    const std::optional<size_t> at = layout.find(column);
    if (!at || name_states_unit(header[*at])) continue;
    const auto odd = std::ranges::count_if(table.rows, [&](const Fields& row) {
      return *at < row.size() && to_whole_number(row[*at]).value_or(0) % kSectorSize != 0;
    });
    if (static_cast<size_t>(odd) * 2 <= table.rows.size()) continue;
    const char* const stem = column == Column::kOffsetBytes ? "offset" : "size";
    throw UsageError(fmt::format(
        "most values of the column {} are not multiples of 512, so it may count bytes or sectors. "
        "Call it {}_bytes or {}_sectors, in the header or with --columns",
        quote_field(header[*at]), stem, stem));
  }
}

std::optional<RowLayout> layout_by_position(const SampleTable& table) {
  std::vector<const RowLayout*> best;
  size_t best_count = 0;
  const bool blank = table.separator == kBlanks || table.separator == '\t';
  for (const TableFormat& format : table_formats()) {
    if (format.separator == TableFormat::Separator::kBlank && !blank) continue;
    if (!reads_most_rows(format.layout, table)) continue;
    const size_t count = rows_read(format.layout, table);
    if (count > best_count) best.clear();
    if (count >= best_count) best.push_back(&format.layout);
    best_count = std::max(best_count, count);
  }
  // Only DiskSim's traces are published with spaces between five numbers.
  const auto disksim = std::ranges::find(best, "disksim", &RowLayout::format);
  if (disksim != best.end() && table.separator == kBlanks) return **disksim;
  if (best.size() > 1) {
    throw UsageError(
        fmt::format("its rows fit both {} and {}: set --format", best[0]->format, best[1]->format));
  }
  return best.empty() ? std::nullopt : std::optional(*best[0]);
}

std::optional<RowLayout> choose_layout(const SampleTable& table, const TraceOptions& options) {
  if (!options.columns.empty()) {
    Fields names;
    split_fields(options.columns, ',', names);
    return layout_from_names(names);
  }
  if (auto layout = layout_by_known_header(table, options.format)) return layout;
  for (const TableFormat& format : table_formats()) {
    if (format.layout.format == options.format) return format.layout;
  }
  if (const auto header = std::ranges::find_if(table.heading, names_columns);
      header != table.heading.end()) {
    RowLayout layout = layout_from_names(*header);
    refuse_doubtful_units(layout, *header, table);
    if (!layout.find(Column::kOpWord) && !layout.find(Column::kOpOneIsRead) &&
        !layout.find(Column::kOpOneIsWrite)) {
      log_warning("no column gives the operation, so every row is taken as a read");
    }
    return layout;
  }
  if (options.format == "csv") {
    throw UsageError(
        "no header names an offset and a size. Name the columns, as in --columns "
        "time_s,op,offset_bytes,size_bytes");
  }
  // Under a header that is not understood, the columns could be in any order.
  const bool has_header = !table.heading.empty() && !table.rows.empty() &&
                          table.heading.back().size() == table.rows.front().size() &&
                          table.separator != kBlanks && !table.heading.back()[0].starts_with('#');
  return has_header ? std::nullopt : layout_by_position(table);
}

struct TimeSample {
  bool has_fractions = false;
  bool has_dates = false;
  double first = 0;
  double mean_gap = 0;
};

TimeSample sample_times(const SampleTable& table, size_t column) {
  TimeSample times;
  std::vector<double> values;
  for (const Fields& row : table.rows) {
    const std::optional<Duration> time =
        column < row.size() ? to_timestamp(row[column], 1ns) : std::nullopt;
    if (!time) continue;
    values.push_back(static_cast<double>(time->count()));
    times.has_dates |= row[column].find(':') != std::string_view::npos;
    times.has_fractions |= row[column].find_first_of(".,") != std::string_view::npos;
  }
  if (values.empty()) return times;
  const auto [least, most] = std::ranges::minmax(values);
  times.first = least;
  times.mean_gap = (most - least) / static_cast<double>(values.size());
  return times;
}

/// For the formats whose copies differ in their unit of time.
std::optional<Duration> infer_time_unit(const std::string& format, const TimeSample& times) {
  if (format == "disksim") return times.has_fractions || times.mean_gap < 100 ? 1ms : 1ns;
  if (format == "cloudphysics") return times.first < 1e10 && times.mean_gap < 100 ? 1s : 1us;
  if (times.has_dates) return 1s;
  // A count since 1970 shows its unit by its size.
  for (const Duration unit : {Duration(1s), Duration(1ms), Duration(1us), 1ns}) {
    const double seconds = times.first * to_seconds(unit);
    if (seconds > 9e8 && seconds < 3e9) return unit;
  }
  return std::nullopt;
}

void settle_time_unit(RowLayout& layout, const SampleTable& table, const std::string& name) {
  const std::optional<size_t> column = layout.find(Column::kTime);
  if (layout.time_unit || !column) return;
  layout.time_unit = infer_time_unit(layout.format, sample_times(table, *column));
  if (layout.time_unit) return;
  log_warning("{}: ignoring its times, whose unit is not known; set --time-unit s, ms, us or ns",
              name);
  layout.time_unit = Duration(0);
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
  const SampleTable table = split_sample(sample);
  std::optional<RowLayout> layout;
  try {
    layout = choose_layout(table, options);
  } catch (const UsageError& error) {
    throw UsageError(stored.name + ": " + error.what());
  }
  if (!layout) return std::nullopt;
  layout->sector_size = options.sector_size;
  if (options.time_unit) layout->time_unit = options.time_unit;
  settle_time_unit(*layout, table, stored.name);
  return TraceFormat{layout->format, [stored, layout = *layout, separator = table.separator,
                                      warned = std::make_shared<std::atomic<bool>>()] {
                       return std::make_unique<TableSource>(stored, layout, separator, warned);
                     }};
}

}  // namespace tenure
