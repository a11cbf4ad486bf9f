#include "replay/trace/doubt.h"

#include <fmt/format.h>

#include <algorithm>
#include <functional>
#include <utility>

#include "replay/trace/column_names.h"

namespace tenure {
namespace {

using namespace std::chrono_literals;
using enum Column;

/// Few workloads have 2 MiB as their usual request, and many have 4096 bytes.
constexpr double kUnlikelySectors = 4096;
/// Fewer rows than this show no order.
constexpr size_t kRowsForOrder = 8;
constexpr double kUnlikelyDevice = 100000;

/// A layout, and what the sample has in each of its columns.
class ProfiledLayout {
 public:
  ProfiledLayout(RowLayout layout, const SampleTable& table) : layout_(std::move(layout)) {
    const char mark = find_thousands_mark(layout_, table);
    for (size_t i = 0; i < layout_.columns.size(); ++i) {
      profiles_.push_back(profile_column(table, i, mark));
    }
  }

  [[nodiscard]] const RowLayout& layout() const { return layout_; }
  [[nodiscard]] const ColumnProfile& operator[](size_t column) const { return profiles_[column]; }
  void set(size_t column, Column kind) { layout_.columns[column] = kind; }

  /// The column not yet in use that `score` rates highest, the first of equals. It must be above 0.
  [[nodiscard]] std::optional<size_t> best_unused(
      const std::function<double(const ColumnProfile&, size_t)>& score) const {
    std::optional<size_t> best;
    double best_score = 0;
    for (size_t i = 0; i < profiles_.size(); ++i) {
      if (layout_.columns[i] != kIgnored || profiles_[i].values == 0) continue;
      if (const double rating = score(profiles_[i], i); rating > best_score) {
        best = i;
        best_score = rating;
      }
    }
    return best;
  }

 private:
  RowLayout layout_;
  std::vector<ColumnProfile> profiles_;
};

bool is_flag_column(const ColumnProfile& column) { return column.is_whole() && column.most <= 1; }

bool counts_from_1970(const ColumnProfile& column) {
  return column.unit_since_1970() && column.most - column.least < column.least / 1000;
}

/// lis ends with a small number and that of the request, or with zeros.
bool ends_like_lis(const ColumnProfile& third, const ColumnProfile& fourth) {
  const bool flips = is_flag_column(fourth) && fourth.steps_back > 0;
  if (flips || !fourth.rises()) return false;
  // In a few rows, a flag that goes from 0 to 1 seems to count them. Then a size may come before
  // it.
  const bool follows_size = fourth.most <= 1 && third.multiples_of_8 > 0;
  return third.most == 0 || (fourth.counts_rows() && !follows_size);
}

/// For a format of nothing but numbers, which any table of the same width may pass for.
std::optional<std::string> doubt_order(const ProfiledLayout& rows) {
  const RowLayout& layout = rows.layout();
  const size_t size_at = *layout.find_if(is_size);
  const size_t offset_at = *layout.find_if(is_offset);
  const ColumnProfile& size = rows[size_at];
  const ColumnProfile& offset = rows[offset_at];
  const auto unlike = [](size_t column, const char* what) {
    return fmt::format("field {} does not look like {}", column + 1, what);
  };
  if (size.zeros * 2 >= size.numbers || (is_flag_column(size) && size.zeros * 10 > size.numbers)) {
    return unlike(size_at, "a size");
  }
  if (size.distinct > offset.distinct && size.most > offset.most &&
      (offset.distinct > 1 || size.numbers >= kRowsForOrder)) {
    return unlike(offset_at, "an offset");
  }
  if (layout.format == "lis" && !ends_like_lis(rows[2], rows[3])) {
    return "fields 3 and 4 do not look like an unused field and a request number";
  }
  if (const std::optional<size_t> at = layout.find(kTime)) {
    const ColumnProfile& time = rows[*at];
    const bool is_unordered = time.numbers >= kRowsForOrder && time.steps_back * 5 > time.numbers;
    if (is_unordered && time.fractions == 0 && !counts_from_1970(time))
      return unlike(*at, "a time");
  }
  if (const std::optional<size_t> at = layout.find(kDeviceNumber)) {
    const ColumnProfile& device = rows[*at];
    const bool is_varied = device.distinct > 2 && device.distinct * 2 > device.numbers;
    if (is_varied && (device.most >= kUnlikelyDevice || device.distinct > offset.distinct)) {
      return unlike(*at, "a device");
    }
  }
  if (const std::optional<size_t> at = layout.find(kOpOddIsRead)) {
    const ColumnProfile& flags = rows[*at];
    if (flags.distinct > 8 || flags.multiples_of_8 * 2 > flags.numbers) return unlike(*at, "flags");
  }
  return std::nullopt;
}

/// A DiskMon log that lacks a column has msr's fields, but with a time in place of the host.
bool has_time_for_host(const ProfiledLayout& rows, const SampleTable& table) {
  constexpr double kEarliestFileTime = 1e17;
  const ColumnProfile& host = rows[1];
  if (host.numbers * 2 < host.values || rows[0].least > kEarliestFileTime) return false;
  return host.fractions + host.clocks > 0 || table.width() < rows.layout().columns.size();
}

/// Whether its operations are words, which few tables of another kind have in the same place.
bool has_words(const RowLayout& layout) {
  return layout.find(kOpWord) || layout.find(kOpWordOrBlank);
}

std::optional<Doubt> doubt_profiled_units(const ProfiledLayout& rows) {
  RowLayout likelier = rows.layout();
  const size_t size_at = *likelier.find_if(is_size);
  const size_t offset_at = *likelier.find_if(is_offset);
  const ColumnProfile& size = rows[size_at];
  const ColumnProfile& offset = rows[offset_at];
  Column& size_kind = likelier.columns[size_at];
  Column& offset_kind = likelier.columns[offset_at];
  std::vector<std::string> reasons;
  const auto change = [&](Column& kind, Column to, size_t at) {
    kind = to;
    reasons.push_back(fmt::format(
        "the {} in field {} look like {}", is_size(to) ? "sizes" : "offsets", at + 1,
        to == kSizeBytes || to == kOffsetBytes ? "bytes, not sectors" : "sectors, not bytes"));
  };

  if (size_kind == kSizeBytes) {
    if (size.few_fill_sectors() && size.median < kSectorSize) {
      change(size_kind, kSizeSectors, size_at);
    }
  } else if (size.all_fill_sectors() && (!has_words(likelier) || offset.all_fill_sectors() ||
                                         size.median >= kUnlikelySectors)) {
    change(size_kind, kSizeBytes, size_at);
  } else if (size.median >= kUnlikelySectors) {
    return Doubt{fmt::format("field {} does not look like a size in sectors", size_at + 1)};
  }

  if (offset_kind == kOffsetBytes) {
    const bool sizes_fill_sectors = size_kind == kSizeSectors || size.all_fill_sectors();
    if (offset.few_fill_sectors() && sizes_fill_sectors) {
      change(offset_kind, kOffsetSectors, offset_at);
    }
  } else if (offset.all_fill_sectors()) {
    // Only large requests keep to multiples of 512 sectors.
    const double sectors = size_kind == kSizeBytes ? size.least / kSectorSize : size.least;
    if (!reasons.empty() || (offset.distinct > 4 && sectors < kSectorSize)) {
      change(offset_kind, kOffsetBytes, offset_at);
    }
  }
  if (reasons.empty()) return std::nullopt;
  return Doubt{fmt::format("{}", fmt::join(reasons, ", and ")), std::move(likelier)};
}

/// Keeps the first column of each kind, and leaves the others out of the guess too.
void drop_repeats(RowLayout& layout) {
  for (const auto is_kind : {is_offset, is_size, is_operation, is_time}) {
    bool seen = false;
    for (Column& column : layout.columns) {
      if (is_kind(column) && std::exchange(seen, true)) column = kUnusedNumber;
    }
  }
}

/// DiskMon's rows end with the disk, Read or Write, and two counts of sectors. Of the number, the
/// time and the duration before those, some may have been removed. True if the rows are like that.
bool guess_diskmon(ProfiledLayout& rows, const SampleTable& table) {
  const size_t width = rows.layout().columns.size();
  const auto is_unknown = [](Column column) { return column == kIgnored; };
  if (width < 5 || width > 7 || !std::ranges::all_of(rows.layout().columns, is_unknown))
    return false;
  const size_t disk = width - 4;
  const auto has_word = [&](const Fields& row) {
    return row.size() == width && (row[disk + 1] == "Read" || row[disk + 1] == "Write");
  };
  const ColumnProfile& size = rows[disk + 3];
  if (!std::ranges::any_of(table.rows, has_word) || !rows[disk].is_whole() ||
      rows[disk].most >= 256 || !rows[disk + 2].is_whole() || !size.is_whole() ||
      size.median >= kUnlikelySectors) {
    return false;
  }
  const bool is_numbered =
      rows[0].is_whole() && rows[0].least < 1e8 && (disk > 1 || rows[0].counts_rows());
  const size_t time = is_numbered ? 1 : 0;
  if (!is_numbered && rows[0].is_whole()) return false;
  // The duration must not pass for the time where that cannot be read.
  for (size_t i = 0; i < disk; ++i)
    rows.set(i, i == time && rows[i].is_numeric() ? kTime : kUnusedNumber);
  rows.set(disk, kDevice);
  rows.set(disk + 1, kOpWord);
  rows.set(disk + 2, kOffsetSectors);
  rows.set(disk + 3, kSizeSectors);
  return true;
}

void guess_time(ProfiledLayout& rows, bool any_that_rises) {
  if (rows.layout().find(kTime)) return;
  const auto at = rows.best_unused([=](const ColumnProfile& column, size_t) {
    if (!column.is_numeric()) return 0;
    if (column.clocks > 0 || (counts_from_1970(column) && column.fractions > 0)) return 3;
    if (counts_from_1970(column) &&
        (any_that_rises || column.multiples_of_8 * 2 < column.numbers)) {
      return 2;
    }
    if (!column.rises()) return 0;
    if (column.fractions > 0) return 2;
    return any_that_rises && column.distinct > 2 && !column.counts_rows() ? 1 : 0;
  });
  if (at) rows.set(*at, kTime);
}

/// Some tables give each size twice, in sectors and in bytes.
void guess_repeated_size(ProfiledLayout& rows) {
  for (size_t i = 0; i < rows.layout().columns.size() && !rows.layout().find_if(is_size); ++i) {
    const ColumnProfile& sectors = rows[i];
    if (rows.layout().columns[i] != kIgnored || sectors.least == 0 || sectors.least >= kSectorSize)
      continue;
    const auto bytes = rows.best_unused([&](const ColumnProfile& column, size_t) {
      return column.least == sectors.least * kSectorSize &&
                     column.most == sectors.most * kSectorSize
                 ? 1
                 : 0;
    });
    if (!bytes) continue;
    rows.set(i, kSizeSectors);
    rows.set(*bytes, kUnusedNumber);
  }
}

/// Offsets are hexadecimal or the largest numbers that jump about, but not the last bytes of
/// requests. Sizes are mostly whole blocks.
bool guess_extent(ProfiledLayout& rows) {
  if (!rows.layout().find_if(is_offset)) {
    const auto at = rows.best_unused([](const ColumnProfile& column, size_t) {
      if (!column.is_whole() || column.last_bytes * 2 > column.numbers) return 0.0;
      if (column.hexadecimal > 0 && !column.few_fill_sectors()) return column.most * 1e40;
      const bool jumps = !column.rises() && column.distinct * 4 > column.numbers;
      return column.most * (jumps && column.numbers >= kRowsForOrder ? 1e20 : 1);
    });
    if (!at) return false;
    // A flush may have any offset.
    const bool is_bytes = rows[*at].all_fill_sectors() ||
                          (rows[*at].hexadecimal > 0 && !rows[*at].few_fill_sectors());
    rows.set(*at, is_bytes ? kOffsetBytes : kOffsetSectors);
  }
  if (rows.layout().find_if(is_size)) return true;
  const size_t offset_at = *rows.layout().find_if(is_offset);
  const auto at = rows.best_unused([=](const ColumnProfile& column, size_t place) {
    const auto limit = column.all_fill_sectors() ? static_cast<double>(kMaxTraceRequest.count)
                                                 : 16 * kUnlikelySectors;
    if (!column.is_whole() || column.zeros * 4 > column.numbers || column.most > limit) return 0.0;
    const double blocks =
        static_cast<double>(column.multiples_of_8) / static_cast<double>(column.numbers);
    return 0.01 + blocks + (place == offset_at + 1 ? 0.3 : 0);
  });
  if (at) rows.set(*at, rows[*at].all_fill_sectors() ? kSizeBytes : kSizeSectors);
  return at.has_value();
}

void guess_operation(ProfiledLayout& rows) {
  std::optional<size_t> at = rows.layout().find_if(is_operation);
  if (at && (rows.layout().columns[*at] != kOpWord || !rows[*at].is_whole())) return;
  const size_t size_at = *rows.layout().find_if(is_size);
  if (!at) {
    at = rows.best_unused([=](const ColumnProfile& column, size_t place) {
      if (column.operations * 2 > column.values) return 9.0;
      if (!column.is_whole() || column.most > 7) return 0.0;
      // A device more often comes before the request, and its operation after.
      return (column.distinct > 1 ? 3 : 0) + (is_flag_column(column) ? 1 : 0) +
             (place > size_at ? 1.5 : -1);
    });
  }
  if (!at) return;
  const ColumnProfile& column = rows[*at];
  rows.set(*at, !column.is_whole()       ? kOpWord
                : is_flag_column(column) ? kOpOneIsWrite
                                         : kOpOddIsWrite);
}

void guess_device(ProfiledLayout& rows) {
  if (rows.layout().find(kDevice)) return;
  const size_t offset_at = *rows.layout().find_if(is_offset);
  // Windows Performance Analyzer has hexadecimal offsets, and the disk last.
  const size_t last =
      rows[offset_at].hexadecimal > 0 ? rows.layout().columns.size() - 1 : offset_at;
  const auto at = rows.best_unused([=](const ColumnProfile& column, size_t place) {
    const bool is_few = column.distinct <= std::max<size_t>(2, column.numbers / 4);
    if (!column.is_whole() || !is_few || column.most >= 256) return 0;
    return place == last ? 2 : place < offset_at ? 1 : 0;
  });
  if (at) rows.set(*at, kDevice);
}

}  // namespace

std::optional<Doubt> doubt_format(const RowLayout& layout, const SampleTable& table) {
  const ProfiledLayout rows(layout, table);
  if (layout.format == "msr" && has_time_for_host(rows, table)) {
    return Doubt{"field 2 does not look like the name of a host"};
  }
  if (!has_words(layout)) {
    if (std::optional<std::string> reason = doubt_order(rows)) return Doubt{std::move(*reason)};
  }
  std::optional<Doubt> doubt = doubt_profiled_units(rows);
  if (doubt && layout.format != "diskmon") {
    // If DiskMon's rows pass for this format, more than the units is wrong.
    ProfiledLayout unknown({.columns = std::vector(table.width(), kIgnored)}, table);
    if (guess_diskmon(unknown, table)) doubt->likelier.reset();
  }
  return doubt;
}

std::optional<Doubt> doubt_units(const RowLayout& layout, const SampleTable& table) {
  const ProfiledLayout rows(layout, table);
  // DiskMon's header says "Sector", and a copy in large requests keeps to multiples of 512 of them.
  const ColumnProfile& size = rows[*layout.find_if(is_size)];
  if (layout.format == "diskmon" && size.all_fill_sectors() && size.most < kUnlikelySectors) {
    return std::nullopt;
  }
  return doubt_profiled_units(rows);
}

std::optional<RowLayout> guess_layout(const SampleTable& table, RowLayout known) {
  known.format = "csv";
  known.columns.resize(std::max(known.columns.size(), table.width()), kIgnored);
  drop_repeats(known);
  ProfiledLayout rows(std::move(known), table);
  const bool is_diskmon = guess_diskmon(rows, table);
  guess_time(rows, false);
  guess_repeated_size(rows);
  if (!guess_extent(rows)) return std::nullopt;
  guess_operation(rows);
  guess_time(rows, true);
  guess_device(rows);
  RowLayout layout = rows.layout();
  if (const std::optional<size_t> time = layout.find(kTime);
      is_diskmon && time && rows[*time].fractions > 0) {
    layout.time_unit = 1s;
  }
  std::ranges::replace(layout.columns, kUnusedNumber, kIgnored);
  if (!reads_most_rows(layout, table)) return std::nullopt;
  return layout;
}

std::optional<Duration> infer_time_unit(const RowLayout& layout, const SampleTable& table) {
  const std::optional<size_t> at = layout.find(kTime);
  if (!at) return std::nullopt;
  const ColumnProfile time = profile_column(table, *at, find_thousands_mark(layout, table));
  if (time.clocks > 0) return 1s;
  const double gap =
      (time.most - time.least) / static_cast<double>(std::max<size_t>(time.numbers, 1));
  if (layout.format == "disksim") {
    if (time.fractions > 0 && time.unit_since_1970() == 1s) return 1s;
    return time.fractions + time.points > 0 || gap < 100 ? 1ms : 1ns;
  }
  if (layout.format == "cloudphysics") return time.least < 1e10 && gap < 100 ? 1s : 1us;
  return time.unit_since_1970();
}

std::string suggest_columns(RowLayout layout, const SampleTable& table) {
  if (!layout.time_unit) layout.time_unit = infer_time_unit(layout, table);
  if (layout.open_ended) {
    for (const Fields& row : table.rows) {
      layout.columns.resize(std::max(layout.columns.size(), row.size()), kIgnored);
    }
  }
  std::string text = "Check this against the file, and give it: --columns " + column_list(layout);
  if (layout.find(kTime) && !layout.time_unit) text += " (and --time-unit, to use its times)";
  if (layout.find(kOpOneIsWrite)) text += " (if 1 marks a read, say is_read)";
  if (layout.find(kOpOddIsWrite)) text += " (if an odd number marks a read, say read_bit)";
  if (layout.find(kOpOddIsRead)) text += " (if 1 marks a write, say write_bit)";
  if (!layout.find_if(is_operation)) text += " (which takes every row as a read)";
  return text;
}

}  // namespace tenure
