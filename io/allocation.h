#pragma once

// Arithmetic on the runs that Device::allocation() gives.

#include <span>
#include <vector>

#include "io/device.h"

namespace tenure {

/// Runs that follow one another from some offset.
using AllocationMap = std::vector<Allocation>;

/// Lengthens the last run if it is alike. An empty run is ignored.
void append_run(AllocationMap& map, Allocation run);

Bytes length_of(std::span<const Allocation> map);

/// The part of the map that begins after `skipped` and has at most `length`.
AllocationMap slice_of(std::span<const Allocation> map, Bytes skipped, Bytes length);

/// A hole only where both have one, and zero only where both are. It ends with the shorter.
AllocationMap agreement_of(std::span<const Allocation> first, std::span<const Allocation> second);

/// The map in whole units, up to `limit`. A unit keeps only what is true of all its bytes, and
/// bytes that the map does not reach count as data. The result has at least one unit.
AllocationMap in_units(std::span<const Allocation> map, Bytes unit, Bytes limit);

}  // namespace tenure
