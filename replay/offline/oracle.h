#pragma once

#include <string_view>

#include "policies/offline/container_packer.h"
#include "replay/sim/case.h"
#include "replay/trace/trace.h"

namespace tenure {

inline constexpr std::string_view kOraclePolicy = "oracle";

/// Everything that `oracle` decides before the first request.
struct OraclePlan {
  FlashGeometry geometry;
  PackerOptions options;
  Schedule stays;
};

/// Throws UsageError for a parameter that is unknown or out of range.
OraclePlan plan_oracle(const Trace& trace, const BlockSequence& sequence, const SimCase& sim_case);

/// The counts after the whole sequence.
ContainerPacker::Counts count_oracle(const BlockSequence& sequence, const OraclePlan& plan);

/// The oracle keeps its index in RAM and writes no metadata.
BytesByCause written_by_cause(const ContainerPacker::Counts& counts);

}  // namespace tenure
