#pragma once

#include <optional>
#include <vector>

#include "policies/offline/object_tiers.h"
#include "replay/offline/study.h"
#include "replay/trace/trace.h"

namespace tenure {

/// The trace as requests for objects: each distinct offset and length is one. Discards are ignored.
ObjectSequence read_objects(const Trace& trace);

struct TierQuestion {
  Bytes dram;
  Bytes nvm;
  std::vector<double> exponents;           ///< The values of h to try.
  std::optional<uint64_t> reset_requests;  ///< By default, 16 times the number of objects.
};

/// H-Greedy online and offline at each h, beside the same capacity all in DRAM and all in NVM.
Study study_tiers(const TraceSummary& trace, const ObjectSequence& objects,
                  const TierQuestion& question);

}  // namespace tenure
