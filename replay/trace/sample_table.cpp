#include "replay/trace/sample_table.h"

#include <algorithm>
#include <functional>
#include <map>

#include "replay/trace/numbers.h"
#include "replay/trace/text_source.h"

namespace tenure {
namespace {

using namespace std::chrono_literals;

/// The decimal mark of a number that can be read in only one way, as "1.5" can and "1.500" cannot.
char certain_decimal_mark(std::string_view text) {
  const size_t at = text.find_last_of(".,");
  if (at == std::string_view::npos) return 0;
  const bool could_group =
      text.find_first_of(".,") == text.find(text[at]) && without_thousands(text, text[at]);
  return could_group ? '\0' : text[at];
}

bool has_mark_twice(std::string_view text) {
  return text.find_first_of(".,") != text.find_last_of(".,");
}

/// Whether the mark groups the digits of a column of whole numbers. Each of its uses must fit, and
/// one must be beyond doubt: it comes twice in a number, or `is_certain` says so of the value.
bool groups_column(const SampleTable& table, size_t column, char mark,
                   const std::function<bool(uint64_t)>& is_certain) {
  bool certain = false;
  for (const Fields& row : table.rows) {
    if (column >= row.size() || row[column].find(mark) == std::string_view::npos) continue;
    const std::string_view text = row[column];
    const std::optional<uint64_t> value =
        to_whole_number(without_thousands(text, mark).value_or(""));
    if (!value) return false;
    certain = certain || has_mark_twice(text) || is_certain(*value);
  }
  return certain;
}

/// The mark that groups the digits of the first column for which `is_chosen` holds, or 0.
char mark_of_columns(const RowLayout& layout, const SampleTable& table, bool (*is_chosen)(Column),
                     const std::function<bool(uint64_t)>& is_certain) {
  for (size_t i = 0; i < layout.columns.size(); ++i) {
    for (const char mark : {',', '.'}) {
      if (is_chosen(layout.columns[i]) && groups_column(table, i, mark, is_certain)) return mark;
    }
  }
  return 0;
}

/// Whether some field may be several, as "8 R" is and "6 194 591" is not.
bool has_joined_fields(const SampleTable& table) {
  const auto is_joined = [](std::string_view field) {
    return field.find_first_of(" ,") != std::string_view::npos &&
           (to_whole_number(field.substr(0, 1)) ||
            to_whole_number(field.substr(field.size() - 1))) &&
           !is_numeric_field(field);
  };
  return std::ranges::any_of(
      table.rows, [&](const Fields& row) { return std::ranges::any_of(row, is_joined); });
}

void order_profile(ColumnProfile& profile, std::vector<double> values) {
  profile.numbers = values.size();
  if (values.empty()) return;
  for (size_t i = 1; i < values.size(); ++i) {
    if (values[i] < values[i - 1]) ++profile.steps_back;
    if (values[i] == values[i - 1] + 1) ++profile.steps_of_one;
  }
  std::sort(values.begin(), values.end());
  profile.least = values.front();
  profile.median = values[values.size() / 2];
  profile.most = values.back();
  profile.distinct =
      static_cast<size_t>(std::unique(values.begin(), values.end()) - values.begin());
}

}  // namespace

size_t SampleTable::width() const {
  std::map<size_t, size_t> counts;
  size_t common = 0;
  for (const Fields& row : rows) {
    const size_t count = ++counts[row.size()];
    if (count > counts[common]) common = row.size();
  }
  return common;
}

const Fields* SampleTable::header() const {
  return !heading.empty() && heading.back().size() == width() ? &heading.back() : nullptr;
}

std::optional<Duration> ColumnProfile::unit_since_1970() const {
  for (const Duration unit : {Duration(1s), Duration(1ms), Duration(1us), 1ns}) {
    const double seconds = least * to_seconds(unit);
    if (seconds > 9e8 && seconds < 3e9) return unit;
  }
  return std::nullopt;
}

bool is_numeric_field(std::string_view field) {
  if (to_timestamp(field, 1ns)) return true;
  return std::ranges::any_of(std::string_view(".,"), [field](char mark) {
    const std::optional<std::string> plain = without_thousands(field, mark);
    return plain && to_timestamp(*plain, 1ns);
  });
}

size_t numeric_fields(const Fields& fields) {
  return static_cast<size_t>(std::ranges::count_if(fields, is_numeric_field));
}

bool is_total_row(const Fields& fields) {
  return equal_ignoring_case(fields[0].substr(0, 5), "total");
}

SampleTable split_sample(const SampleLines& sample, char separator) {
  SampleTable table{separator};
  Fields fields;
  for (const std::string& line : sample) {
    split_fields(line, separator, fields);
    if (fields.empty()) continue;
    const size_t numbers = numeric_fields(fields);
    if (numbers == 0 && table.rows.empty()) table.heading.push_back(fields);
    if (numbers < 2 || is_comment(fields) || is_total_row(fields)) continue;
    table.rows.push_back(fields);
    table.numbers += numbers;
  }
  return table;
}

SampleTable split_sample(const SampleLines& sample) {
  SampleTable best;
  // Semicolons come first, since commas may then be decimal marks; tabs before blanks, since
  // only they keep an empty field.
  for (const char separator : {';', '\t', '|', ',', kBlanks}) {
    SampleTable table = split_sample(sample, separator);
    if (table.numbers > best.numbers) best = std::move(table);
    const bool is_plain = best.separator == ';' || best.separator == '|' ||
                          (best.separator == '\t' && !has_joined_fields(best));
    const size_t title_and_header = std::min<size_t>(best.heading.size(), 2);
    if (is_plain && best.rows.size() * 2 + title_and_header > sample.size()) break;
  }
  return best;
}

ColumnProfile profile_column(const SampleTable& table, size_t column, char thousands_mark) {
  ColumnProfile profile;
  std::vector<double> values;
  for (const Fields& row : table.rows) {
    if (column >= row.size() || row[column].empty()) continue;
    const std::string text =
        without_thousands(row[column], thousands_mark).value_or(std::string(row[column]));
    ++profile.values;
    if (operation_word(text)) ++profile.operations;
    if (const std::optional<uint64_t> whole = to_count(text)) {
      values.push_back(static_cast<double>(*whole));
      if (*whole == 0) ++profile.zeros;
      if (*whole > 0 && *whole % 8 == 0) ++profile.multiples_of_8;
      if (*whole > 0 && *whole % kSectorSize == 0) ++profile.multiples_of_512;
      if (*whole % kSectorSize == kSectorSize - 1) ++profile.last_bytes;
      if (text.starts_with("0x")) ++profile.hexadecimal;
      if (text.ends_with(".0")) ++profile.points;
    } else if (const std::optional<Duration> time = to_timestamp(text, 1ns)) {
      values.push_back(static_cast<double>(time->count()));
      ++(text.find(':') == std::string::npos ? profile.fractions : profile.clocks);
    }
  }
  order_profile(profile, std::move(values));
  return profile;
}

char find_thousands_mark(const RowLayout& layout, const SampleTable& table) {
  if (const std::optional<size_t> time = layout.find(Column::kTime)) {
    for (const Fields& row : table.rows) {
      const char decimal = *time < row.size() ? certain_decimal_mark(row[*time]) : '\0';
      if (decimal != 0) return decimal == '.' ? ',' : '.';
    }
  }
  // "4.096" makes whole sectors. "64.000" does too, but is as likely a fraction.
  const auto fills_sectors = [](uint64_t value) {
    return value % kSectorSize == 0 && value % 1000 != 0;
  };
  const auto is_extent = [](Column column) { return is_offset(column) || is_size(column); };
  if (const char mark = mark_of_columns(layout, table, is_extent, fills_sectors)) return mark;
  // Nanoseconds have no fractions. Seconds in millions are a spreadsheet's misreading of one.
  if (!layout.time_unit || *layout.time_unit < 1s) {
    const auto is_whole = [&](uint64_t) { return layout.time_unit == 1ns; };
    if (const char mark = mark_of_columns(layout, table, is_time, is_whole)) return mark;
  }
  if (layout.find_if(is_extent)) return 0;
  // Any column could then be the offset or the size, but a time may fill sectors by chance.
  for (size_t i = 0; i < layout.columns.size(); ++i) {
    for (const char mark : {',', '.'}) {
      if (layout.columns[i] != Column::kIgnored || !groups_column(table, i, mark, fills_sectors))
        continue;
      if (groups_column(table, i, mark, [](uint64_t) { return false; }) ||
          profile_column(table, i, mark).all_fill_sectors()) {
        return mark;
      }
    }
  }
  return 0;
}

bool reads_most_rows(RowLayout layout, const SampleTable& table) {
  layout.thousands_mark = find_thousands_mark(layout, table);
  const std::optional<size_t> flags = layout.find(Column::kOpOddIsRead);
  const bool has_opcode = layout.find(Column::kOpScsi).has_value();
  RowParser parser(std::move(layout));
  size_t read = 0;
  size_t unread = 0;
  for (const Fields& row : table.rows) {
    bool likely = false;
    try {
      TraceRequest request;
      // Any number passes for flags or an opcode, so these must be likely ones.
      likely = (parser.parse(row, request) || !has_opcode) && (!flags || row[*flags].size() <= 3);
    } catch (const BadRow&) {
      likely = false;
    }
    if (likely && ++read * 2 >= table.rows.size()) return true;
    if (!likely && ++unread * 2 > table.rows.size()) return false;
  }
  return false;
}

}  // namespace tenure
