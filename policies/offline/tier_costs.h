#pragma once

#include <optional>

#include "policies/offline/object_tiers.h"

namespace tenure {

/// The modelled figures of a run, from the device table of Sethi and Suri.
struct TierCosts {
  /// Mean time to serve a request from DRAM or NVM. The paper has no figures for the disk.
  std::optional<double> access_seconds;
  // These need the time that the run took.
  std::optional<double> watts;
  std::optional<double> nvm_writes_per_day;  ///< In multiples of the NVM's size.
  /// The price, with NVM replaced as it wears out, over that of the same capacity all in DRAM.
  std::optional<double> cost_ratio;
};

/// Requires some capacity.
[[nodiscard]] TierCosts model_tier_costs(const TierUsage& usage, Bytes dram, Bytes nvm,
                                         std::optional<Duration> duration);

}  // namespace tenure
