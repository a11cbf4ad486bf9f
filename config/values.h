#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <string_view>

#include "base/budget_spec.h"
#include "base/disk_cost.h"
#include "base/mode.h"
#include "base/units.h"

// Values as operators write them. Each parser ignores letter case and surrounding blanks, and
// throws UsageError with the cause and an example of what it takes.

namespace tenure {

/// "4096", "40MiB", "1.5 GiB". KiB and K are powers of 1024; kB, MB and so on are powers of 1000.
Bytes parse_size(std::string_view text);

/// "250ms", "30s", "5min", "12h", "2d", "1w", "5y", or "0". A year has 365 days.
Duration parse_duration(std::string_view text);

/// "1.5dwpd", "20MiB/s", "600TB/5y", "30%" or "unlimited".
BudgetSpec parse_budget(std::string_view text);
/// A form that parse_budget() reads, to six significant digits.
std::string format_budget(BudgetSpec budget);

/// "8ms,150MB/s", with an optional third part for what the disk reads ahead. Nothing for "auto".
std::optional<DiskCost> parse_disk_cost(std::string_view text);

Mode parse_mode(std::string_view text);

/// A finite number, such as "0.25" or "1e6".
double parse_number(std::string_view text);
/// A whole number that is not negative.
uint64_t parse_count(std::string_view text);
/// A whole number from 1 to `most`.
uint64_t parse_count_up_to(std::string_view text, uint64_t most);
/// "60%" or "0.6", from 0 to 1.
double parse_share(std::string_view text);
/// true, false, yes, no, on, off, 1 or 0.
bool parse_boolean(std::string_view text);

/// The place of `text` among `choices`. `what` names them in the error, as in "mode".
size_t parse_choice(std::string_view text, std::span<const std::string_view> choices,
                    std::string_view what);

/// The choice that takes the fewest edits to reach. Requires at least one.
std::string_view nearest(std::string_view text, std::span<const std::string_view> choices);

/// Lower case without surrounding blanks, and with '-' for '_'.
std::string normalized(std::string_view text);

}  // namespace tenure
