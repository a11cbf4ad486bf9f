#pragma once

#include <functional>
#include <string>
#include <vector>

#include "replay/progress.h"
#include "replay/sim/case.h"
#include "replay/trace/trace.h"

namespace tenure {

/// What a name in `tenure sim --policy` stands for.
struct Simulator {
  enum class Kind : uint8_t {
    kLive,      ///< The real engine, as `tenure serve` runs it.
    kBaseline,  ///< A model that decides online.
    kOffline,   ///< A model that knows the future.
  };

  std::string name;
  Kind kind = Kind::kLive;
  /// Runs one case from a cold start. Several run at once, on different threads. Throws
  /// UsageError for settings that it cannot take.
  std::function<SimResult(const Trace&, const SimCase&, Progress&)> run;
  /// Whether a --policy-param key is meant for it. Unset for none.
  std::function<bool(const std::string& key)> takes;
  /// Whether it obeys SimCase::budget. If not, a sweep runs it once for each size, with none.
  bool obeys_budget = false;
};

/// The live policies, then the models.
std::vector<Simulator> all_simulators();

}  // namespace tenure
