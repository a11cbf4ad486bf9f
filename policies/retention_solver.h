#pragma once

#include <span>
#include <vector>

#include "policies/damage.h"

// DARE-Delta's retention problem (Shukla and Abouzeid, formulation 3): requests are Poisson,
// retentions exponential, the cache is large, and every miss costs one unit of delay.

namespace tenure {

/// Files that are each requested `rate` times per unit of time.
struct RateClass {
  double rate = 0;
  double files = 1;
};

struct RetentionPlan {
  /// By class. 0 means never stored, and infinity kept for ever.
  std::vector<double> mean_retention;
  std::vector<double> hit_probability;
  double miss_ratio = 0;
  double damage = 0;  ///< Expected, per request.
};

/// The mean retention at which one more hit costs `multiplier` units of damage.
double retention_at_multiplier(const DamagePolynomial& damage, double rate, double multiplier);

/// The retentions of least damage whose miss ratio is at most `delta`. Requires 0 < delta <= 1.
RetentionPlan solve_retentions(std::span<const RateClass> classes, const DamagePolynomial& damage,
                               double delta);

}  // namespace tenure
