#pragma once

#include <optional>
#include <vector>

#include "policies/damage.h"
#include "replay/offline/study.h"
#include "replay/trace/trace.h"

namespace tenure {

/// DARE-Delta with known request rates.
struct RetentionQuestion {
  static constexpr uint64_t kMaxFiles = 10'000'000;
  static constexpr uint64_t kMaxRequests = 100'000'000;

  std::vector<double> rates;   ///< One for each file, all positive, in any one unit of time.
  std::vector<double> deltas;  ///< Miss ratios, each above 0 and at most 1.
  DamagePolynomial damage;
  std::optional<uint32_t> capacity;  ///< In files.
  uint64_t requests = 0;             ///< Of each Monte Carlo run; 0 for no runs.
  uint64_t seed = 1;
};

/// The damage-delay curve, with Monte Carlo runs of DARE-Delta and of the classic policies.
Study study_retention(const RetentionQuestion& question);

/// Each block's reads a second, or per request if the trace has no timestamps. Blocks that are
/// never read are left out. Throws Failure if that leaves none.
std::vector<double> block_read_rates(const Trace& trace);

}  // namespace tenure
