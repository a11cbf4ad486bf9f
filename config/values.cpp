#include "config/values.h"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <charconv>
#include <cmath>
#include <numeric>
#include <optional>
#include <vector>

#include "base/result.h"

namespace tenure {
namespace {

struct Unit {
  std::string_view name;
  double scale;
};

constexpr std::array<Unit, 17> kSizeUnits = {{
    {"", 1},
    {"b", 1},
    {"k", 0x1p10},
    {"kib", 0x1p10},
    {"kb", 1e3},
    {"m", 0x1p20},
    {"mib", 0x1p20},
    {"mb", 1e6},
    {"g", 0x1p30},
    {"gib", 0x1p30},
    {"gb", 1e9},
    {"t", 0x1p40},
    {"tib", 0x1p40},
    {"tb", 1e12},
    {"p", 0x1p50},
    {"pib", 0x1p50},
    {"pb", 1e15},
}};

/// In nanoseconds, largest first.
constexpr std::array<Unit, 9> kTimeUnits = {{
    {"y", 365 * 86400e9},
    {"w", 7 * 86400e9},
    {"d", 86400e9},
    {"h", 3600e9},
    {"min", 60e9},
    {"s", 1e9},
    {"ms", 1e6},
    {"us", 1e3},
    {"ns", 1},
}};

constexpr std::array<Unit, 13> kTimeUnitAliases = {{
    {"year", 365 * 86400e9},
    {"years", 365 * 86400e9},
    {"week", 7 * 86400e9},
    {"weeks", 7 * 86400e9},
    {"day", 86400e9},
    {"days", 86400e9},
    {"hour", 3600e9},
    {"hours", 3600e9},
    {"m", 60e9},
    {"minute", 60e9},
    {"minutes", 60e9},
    {"sec", 1e9},
    {"seconds", 1e9},
}};

/// Keeps sums of two sizes or durations inside 64 signed bits.
constexpr double kLargestAmount = 0x1p62;

struct Quantity {
  double amount;
  std::string unit;
};

std::optional<Quantity> split_quantity(std::string_view text) {
  const std::string plain = normalized(text);
  double amount = 0;
  const auto [rest, error] = std::from_chars(plain.data(), plain.data() + plain.size(), amount);
  if (error != std::errc() || !std::isfinite(amount)) return std::nullopt;
  return Quantity{amount, normalized(rest)};
}

std::optional<double> scaled(std::string_view text, std::span<const Unit> units) {
  const std::optional<Quantity> quantity = split_quantity(text);
  if (!quantity || quantity->amount < 0) return std::nullopt;
  for (const Unit& unit : units) {
    if (unit.name == quantity->unit) return quantity->amount * unit.scale;
  }
  return std::nullopt;
}

std::optional<double> nanoseconds_in(std::string_view text) {
  const std::optional<double> amount = scaled(text, kTimeUnits);
  return amount ? amount : scaled(text, kTimeUnitAliases);
}

std::optional<double> bytes_per_second(std::string_view text) {
  const size_t slash = text.find('/');
  if (slash == std::string_view::npos) return std::nullopt;
  const std::string period_text(text.substr(slash + 1));
  const std::optional<double> bytes = scaled(text.substr(0, slash), kSizeUnits);
  const std::optional<double> period =
      nanoseconds_in(split_quantity(period_text) ? period_text : "1" + period_text);
  if (!bytes || !period || *period < 1) return std::nullopt;
  return *bytes / (*period / 1e9);
}

std::optional<BudgetSpec> budget_in(std::string_view text) {
  using Kind = BudgetSpec::Kind;
  constexpr std::array<Unit, 1> kDriveWrites = {{{"dwpd", 1}}};
  constexpr std::array<Unit, 1> kPercent = {{{"%", 1}}};
  if (const auto rate = scaled(text, kDriveWrites)) return {{Kind::kDriveWritesPerDay, *rate}};
  if (const auto percent = scaled(text, kPercent)) return {{Kind::kShareOfTraffic, *percent / 100}};
  if (const auto rate = bytes_per_second(text)) return {{Kind::kBytesPerSecond, *rate}};
  return std::nullopt;
}

std::string format_rate(double rate) {
  constexpr std::array kNames = {"B", "KiB", "MiB", "GiB", "TiB"};
  size_t unit = 0;
  for (; rate >= 1024 && unit + 1 < kNames.size(); ++unit) rate /= 1024;
  return fmt::format("{:g}{}/s", rate, kNames.at(unit));
}

size_t edits_between(std::string_view from, std::string_view to) {
  std::vector<size_t> row(to.size() + 1);
  std::iota(row.begin(), row.end(), size_t{0});
  for (const char letter : from) {
    size_t diagonal = row[0]++;
    for (size_t i = 0; i < to.size(); ++i) {
      const size_t replaced = diagonal + (letter == to[i] ? 0 : 1);
      diagonal = row[i + 1];
      row[i + 1] = std::min({replaced, row[i] + 1, row[i + 1] + 1});
    }
  }
  return row.back();
}

[[noreturn]] void refuse_value(std::string_view text, std::string_view what, std::string_view fix) {
  throw UsageError(fmt::format("'{}' is not {}; {}", text, what, fix));
}

}  // namespace

std::string normalized(std::string_view text) {
  constexpr std::string_view kBlanks = " \t\r\n";
  const size_t first = text.find_first_not_of(kBlanks);
  if (first == std::string_view::npos) return "";
  std::string plain(text.substr(first, text.find_last_not_of(kBlanks) + 1 - first));
  for (char& letter : plain) {
    if (letter >= 'A' && letter <= 'Z') letter = static_cast<char>(letter - 'A' + 'a');
    if (letter == '_') letter = '-';
  }
  return plain;
}

Bytes parse_size(std::string_view text) {
  const std::optional<double> bytes = scaled(text, kSizeUnits);
  if (!bytes) refuse_value(text, "a size", "write it like 4096, 256KiB, 40MiB or 1.5TiB");
  if (*bytes > kLargestAmount) refuse_value(text, "a usable size", "the most is 4096PiB");
  return {static_cast<uint64_t>(*bytes)};
}

Duration parse_duration(std::string_view text) {
  if (normalized(text) == "0") return Duration(0);
  const std::optional<double> nanoseconds = nanoseconds_in(text);
  if (!nanoseconds) refuse_value(text, "a duration", "write it like 250ms, 30s, 5min, 12h or 2d");
  if (*nanoseconds > kLargestAmount) refuse_value(text, "a usable duration", "the most is 146y");
  return Duration(std::llround(*nanoseconds));
}

BudgetSpec parse_budget(std::string_view text) {
  const std::string plain = normalized(text);
  if (plain == "unlimited" || plain == "none") return {};
  const std::optional<BudgetSpec> budget = budget_in(plain);
  if (!budget || budget->amount > kLargestAmount) {
    refuse_value(text, "a write budget",
                 "write it like 1.5dwpd, 20MiB/s, 600TB/5y, 30% or unlimited");
  }
  return *budget;
}

std::string format_budget(BudgetSpec budget) {
  switch (budget.kind) {
    case BudgetSpec::Kind::kDriveWritesPerDay:
      return fmt::format("{:g}dwpd", budget.amount);
    case BudgetSpec::Kind::kBytesPerSecond:
      return format_rate(budget.amount);
    case BudgetSpec::Kind::kShareOfTraffic:
      return fmt::format("{:g}%", budget.amount * 100);
    case BudgetSpec::Kind::kUnlimited:
      break;
  }
  return "unlimited";
}

std::optional<DiskCost> parse_disk_cost(std::string_view text) {
  if (normalized(text) == "auto") return std::nullopt;
  std::vector<std::string> parts(1);
  for (const char letter : text) {
    if (letter == ',') {
      parts.emplace_back();
    } else {
      parts.back() += letter;
    }
  }
  const std::optional<double> latency = normalized(parts[0]) == "0" ? 0 : nanoseconds_in(parts[0]);
  const double rate = parts.size() > 1 ? bytes_per_second(parts[1]).value_or(-1) : -1;
  const std::optional<double> ahead = parts.size() > 2 ? scaled(parts[2], kSizeUnits) : 0;
  if (!latency || rate < 0 || !ahead || parts.size() > 3) {
    refuse_value(text, "a disk's cost", "write its latency and its rate, like 8ms,150MB/s");
  }
  if (*latency > 60e9 || rate < 1e3 || rate > 1e15 || *ahead > 0x1p30) {
    refuse_value(text, "a usable cost",
                 "the latency may be up to 1min, the rate from 1kB/s to 1PB/s, and what the disk "
                 "reads ahead up to 1GiB");
  }
  return DiskCost{Duration(std::llround(*latency)), rate, Bytes{static_cast<uint64_t>(*ahead)}};
}

Mode parse_mode(std::string_view text) {
  return static_cast<Mode>(parse_choice(text, kModeNames, "mode"));
}

double parse_number(std::string_view text) {
  const std::optional<Quantity> quantity = split_quantity(text);
  if (!quantity || !quantity->unit.empty())
    refuse_value(text, "a number", "write it like 2 or 0.25");
  return quantity->amount;
}

uint64_t parse_count(std::string_view text) {
  const std::string plain = normalized(text);
  uint64_t count = 0;
  const auto [rest, error] = std::from_chars(plain.data(), plain.data() + plain.size(), count);
  if (error != std::errc() || rest != plain.data() + plain.size()) {
    refuse_value(text, "a whole number", "write it like 0 or 32");
  }
  return count;
}

uint64_t parse_count_up_to(std::string_view text, uint64_t most) {
  const uint64_t count = parse_count(text);
  if (count == 0 || count > most) throw UsageError(fmt::format("it must be from 1 to {}", most));
  return count;
}

double parse_share(std::string_view text) {
  constexpr std::array<Unit, 2> kShareUnits = {{{"", 100}, {"%", 1}}};
  const std::optional<double> percent = scaled(text, kShareUnits);
  if (!percent || *percent > 100)
    refuse_value(text, "a share from 0 to 1", "write it like 60% or 0.6");
  return *percent / 100;
}

bool parse_boolean(std::string_view text) {
  const std::string plain = normalized(text);
  if (plain == "true" || plain == "yes" || plain == "on" || plain == "1") return true;
  if (plain == "false" || plain == "no" || plain == "off" || plain == "0") return false;
  refuse_value(text, "a switch's position", "write true or false");
}

size_t parse_choice(std::string_view text, std::span<const std::string_view> choices,
                    std::string_view what) {
  const auto found = std::ranges::find(choices, normalized(text));
  if (found == choices.end()) {
    throw UsageError(fmt::format("unknown {} '{}'; did you mean '{}'? The choices are {}", what,
                                 text, nearest(text, choices), fmt::join(choices, ", ")));
  }
  return static_cast<size_t>(found - choices.begin());
}

std::string_view nearest(std::string_view text, std::span<const std::string_view> choices) {
  constexpr size_t kLongestCompared = 64;
  const std::string plain = normalized(text).substr(0, kLongestCompared);
  // A fragment such as "budget" is nearer to "write-budget" than its edits suggest.
  const auto distance = [&](std::string_view choice) {
    const bool fragment = plain.size() >= 3 && choice.find(plain) != std::string_view::npos;
    return std::pair(!fragment, edits_between(plain, choice));
  };
  return *std::ranges::min_element(choices, {}, distance);
}

}  // namespace tenure
