#pragma once

#include "policies/online/tenure/reuse_model.h"

namespace tenure {

/// What a block of one class is worth keeping for, in hits, after the rent that it will pay.
struct Valuation {
  /// The worth of a block past its retention that just earns its rent.
  static constexpr float kTrace = 0.05F;

  float fresh_worth = 0;      ///< Just after the access.
  float stay = 0;             ///< Expected laps until its next access or the end of its retention.
  float retention = 0;        ///< The age in laps at which its worth reaches zero.
  float early_overwrite = 0;  ///< The hazard of an overwrite within 1/32 of a lap.
  /// By age. Beyond the retention a trace remains, which orders blocks by their chance of a hit.
  AgeCurve worth{};
};

/// Backward induction over age. `rent` is per lap, and a hit earns `bonus` beside its reward.
Valuation value_class(const Hazards& hazards, float rent, float bonus);

}  // namespace tenure
