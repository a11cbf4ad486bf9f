#pragma once

#include <optional>
#include <vector>

#include "replay/trace/columns.h"
#include "replay/trace/formats.h"

namespace tenure {

/// The first lines of a file as fields: the rows of data, and the lines above them. It must not
/// outlive those lines.
struct SampleTable {
  char separator = ',';
  std::vector<Fields> heading;
  std::vector<Fields> rows;
  size_t numbers = 0;  ///< Fields of the rows that are numbers or times.

  /// The most common number of fields in a row.
  [[nodiscard]] size_t width() const;
  /// The line just above the rows, if it has a name for each of their fields.
  [[nodiscard]] const Fields* header() const;
};

/// What the values of one column of a sample are like.
struct ColumnProfile {
  size_t values = 0;      ///< Fields that are not empty.
  size_t numbers = 0;     ///< Of those, numbers and times. The figures below are of these.
  size_t fractions = 0;   ///< Numbers that are not whole.
  size_t points = 0;      ///< Whole numbers that end in ".0".
  size_t clocks = 0;      ///< Dates and times of day.
  size_t operations = 0;  ///< Words such as "read".
  size_t zeros = 0;
  size_t multiples_of_8 = 0;    ///< Not counting zeros.
  size_t multiples_of_512 = 0;  ///< Not counting zeros.
  size_t last_bytes = 0;        ///< One less than a multiple of 512.
  size_t hexadecimal = 0;
  size_t distinct = 0;
  size_t steps_back = 0;
  size_t steps_of_one = 0;
  double least = 0;
  double median = 0;
  double most = 0;

  [[nodiscard]] bool is_numeric() const { return numbers * 2 > values; }
  [[nodiscard]] bool is_whole() const { return is_numeric() && fractions + clocks == 0; }
  [[nodiscard]] bool rises() const { return steps_back * 10 <= numbers - 1; }
  [[nodiscard]] bool counts_rows() const { return steps_of_one * 2 >= numbers; }
  [[nodiscard]] bool all_fill_sectors() const {
    return multiples_of_512 > 0 && multiples_of_512 + zeros == numbers;
  }
  [[nodiscard]] bool few_fill_sectors() const { return (multiples_of_512 + zeros) * 2 < numbers; }
  /// A count since 1970 shows its unit by its size.
  [[nodiscard]] std::optional<Duration> unit_since_1970() const;
};

SampleTable split_sample(const SampleLines& sample, char separator);
/// At the separator that yields the most numbers. Commas and blanks come last, since numbers may
/// hold them.
SampleTable split_sample(const SampleLines& sample);

size_t numeric_fields(const Fields& fields);
bool is_numeric_field(std::string_view field);
bool is_total_row(const Fields& fields);

ColumnProfile profile_column(const SampleTable& table, size_t column, char thousands_mark = 0);
/// The point or comma that groups digits in the layout's columns, or 0 if the rows do not tell.
char find_thousands_mark(const RowLayout& layout, const SampleTable& table);
/// Whether the layout makes requests of at least half of the rows.
bool reads_most_rows(RowLayout layout, const SampleTable& table);

}  // namespace tenure
