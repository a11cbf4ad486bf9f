#include "policies/online/tenure/valuation.h"

#include <algorithm>

namespace tenure {

Valuation value_class(const Hazards& hazards, float rent, float bonus) {
  const float reward = hazards.read_reward + bonus;
  AgeCurve survives{};
  AgeCurve present{};  // The share of the bucket for which the block is still waiting.
  Valuation value;
  for (uint32_t b = 0; b < kAgeBuckets; ++b) {
    // exp(-h) and (1 - exp(-h)) / h from one cubic, which keeps their sum of chances at 1.
    const float hazard = hazards.read[b] + hazards.overwrite[b];
    const float series = 1 + hazard * (0.5F + hazard / 6);
    survives[b] = 1 / (1 + hazard * series);
    present[b] = series * survives[b];
    value.worth[b] = Valuation::kTrace * std::min(1.0F, hazards.read_reward * hazards.read[b] /
                                                            (kBucketLaps[b] * rent));
  }

  for (uint32_t b = kAgeBuckets; b-- > 0;) {
    const float earned = reward * hazards.read[b] + hazards.overwrite_reward * hazards.overwrite[b];
    const float gain = present[b] * (earned - rent * kBucketLaps[b]);
    value.fresh_worth = gain + survives[b] * value.fresh_worth;
    value.stay = present[b] * kBucketLaps[b] + survives[b] * value.stay;
    value.retention += kBucketLaps[b];
    if (value.fresh_worth <= 0) value.fresh_worth = value.stay = value.retention = 0;
    value.worth[b] += value.fresh_worth;
  }
  value.early_overwrite = hazards.overwrite[0] + hazards.overwrite[1] + hazards.overwrite[2];
  return value;
}

}  // namespace tenure
