#pragma once

#include <cstdint>

namespace tenure {

/// A limit on flash writes, as the operator gave it.
struct BudgetSpec {
  enum class Kind : uint8_t {
    kUnlimited,
    kDriveWritesPerDay,  ///< `amount` times the cache's size each day.
    kBytesPerSecond,     ///< Also what "600TB/5y" comes to.
    kShareOfTraffic,     ///< `amount` (0.3 for 30%) of the blocks that clients touch.
  };

  Kind kind = Kind::kUnlimited;
  double amount = 0;

  bool operator==(const BudgetSpec&) const = default;
};

}  // namespace tenure
