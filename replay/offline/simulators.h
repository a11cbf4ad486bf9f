#pragma once

#include <vector>

#include "replay/sim/simulator.h"

namespace tenure {

/// The single-block baselines, then `min`, `min+` and `oracle`.
std::vector<Simulator> offline_simulators();

}  // namespace tenure
