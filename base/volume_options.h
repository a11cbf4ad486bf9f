#pragma once

#include <optional>

#include "base/mode.h"

namespace tenure {

/// What one volume may have of its own.
struct VolumeOptions {
  /// The least shares of all volumes may add up to this. Reclaim needs the rest.
  static constexpr double kMostReserved = 0.75;

  std::optional<Mode> mode;  ///< Nothing for the cache's.
  bool read_only = false;
  double min_share = 0;  ///< Reclaim evicts nothing of a volume that has no more of the cache.
  double max_share = 1;  ///< Beyond this, each block that it stores evicts one of its own.

  bool operator==(const VolumeOptions&) const = default;
};

}  // namespace tenure
