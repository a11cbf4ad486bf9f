#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "replay/trace/columns.h"

// The names of columns, in a header and in --columns.

namespace tenure {

/// Lower case, letters and digits only: "Offset (bytes)" and "offset_bytes" are one name.
std::string plain_name(std::string_view name);
/// For a plain name such as "ms" or "microseconds".
std::optional<Duration> time_unit_named(std::string_view name);

/// The format's layout in this header's order. Nothing if it lacks one of the format's columns.
std::optional<RowLayout> layout_from_header(const TableFormat& format, const Fields& header);

/// The layout of CSV with these column names. Names that are not known are ignored.
RowLayout layout_from_names(const Fields& names);
/// Whether the fields name at least an offset and a size.
bool names_columns(const Fields& names);
/// What these names leave out or give twice, if anything.
std::optional<std::string> fault_in_names(const Fields& names);
/// Whether a column's name says if it counts bytes or sectors.
bool name_states_unit(std::string_view name);

/// The layout as --columns takes it.
std::string column_list(const RowLayout& layout);

}  // namespace tenure
