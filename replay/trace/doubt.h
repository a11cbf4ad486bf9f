#pragma once

#include <optional>
#include <string>

#include "replay/trace/sample_table.h"

// Rows of plain numbers can be read in many ways without an error. These judge whether a way is
// likely, and find one to suggest. A suggestion is only ever printed: the user must choose it.

namespace tenure {

struct Doubt {
  std::string reason;
  /// The same columns in the likelier units. Nothing if the columns themselves are in doubt.
  std::optional<RowLayout> likelier;
};

/// Why the rows are unlikely to be in this published format, which can read them.
std::optional<Doubt> doubt_format(const RowLayout& layout, const SampleTable& table);

/// The same, where a header has settled which column is which.
std::optional<Doubt> doubt_units(const RowLayout& layout, const SampleTable& table);

/// The likeliest columns that read the rows. Those that `known` has are kept, the first of each
/// kind. Nothing if no columns look like an offset and a size.
std::optional<RowLayout> guess_layout(const SampleTable& table, RowLayout known = {});

/// For the formats whose copies differ in their unit of time, and for a time with no unit named.
std::optional<Duration> infer_time_unit(const RowLayout& layout, const SampleTable& table);

/// A sentence with the --columns flag that gives this layout, and what to check before using it.
std::string suggest_columns(RowLayout layout, const SampleTable& table);

}  // namespace tenure
