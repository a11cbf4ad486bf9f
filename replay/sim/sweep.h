#pragma once

#include <optional>
#include <string>
#include <vector>

#include "replay/sim/simulator.h"

namespace tenure {

/// The simulator that WFUE compares with, and that reports show as the bound.
inline constexpr const char* kBoundPolicy = "min+";

/// What a drive is rated to take.
struct Endurance {
  static constexpr double kWarrantyYears = 5;

  double drive_writes_per_day = 1;   ///< For kWarrantyYears, on a drive of the cache's size.
  std::optional<Bytes> total_bytes;  ///< Used instead if it is set.

  [[nodiscard]] double bytes_for(Bytes cache_size) const;
};

/// Every policy at every size under every budget.
struct Sweep {
  enum class Bounds : uint8_t { kWhereCheap, kAlways, kNever };

  std::vector<std::string> policies;
  std::vector<Bytes> sizes;
  std::vector<BudgetSpec> budgets = {BudgetSpec{}};
  SimCase common;  ///< The other settings, with the parameters of all the policies.
  Bounds bounds = Bounds::kWhereCheap;
  double wfue_alpha = 0.5;  ///< The weight of hits against erasures.
  Endurance endurance;
  unsigned jobs = 0;  ///< Cases at once; 0 for one on each core.
};

/// One case, its result, and what follows from it. A figure that cannot be had is absent.
struct SimRow {
  SimCase sim_case;
  Simulator::Kind kind = Simulator::Kind::kLive;
  SimResult result;
  std::optional<double> disk_time_saved;  ///< A share of the bare disk's; negative for harm.
  std::optional<double> read_hit_ratio;
  std::optional<double> epbpd;
  std::optional<double> fue;
  std::optional<double> wfue;
  std::optional<double> dwpd;  ///< Flash writes a day, in cache sizes.
  std::optional<double> life_years;
};

struct SweepResult {
  std::vector<SimRow> rows;    ///< By size, then policy, then budget.
  std::vector<SimRow> bounds;  ///< kBoundPolicy with no budget, at each size where it ran.
};

/// Throws UsageError for what is wrong whatever the trace: a name or a parameter.
void check_policies(const Sweep& sweep, const std::vector<Simulator>& simulators);

/// Shows its progress on a terminal. The results do not depend on the number of jobs.
SweepResult run_sweep(const Trace& trace, const Sweep& sweep,
                      const std::vector<Simulator>& simulators = all_simulators());

}  // namespace tenure
