#pragma once

#include <cstdint>
#include <span>

#include "base/units.h"

// What a replay writes. Every sector starts with one mark, so that a later replay can tell a
// scratch file from somebody's data.

namespace tenure {

/// Fills whole sectors with incompressible bytes that differ for each offset and each version.
void fill_pattern(std::span<std::byte> data, Offset offset, uint64_t version);

/// Whether each sector is all zeroes or has the mark.
bool is_blank_or_pattern(std::span<const std::byte> data);

}  // namespace tenure
