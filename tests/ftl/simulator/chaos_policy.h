#pragma once

#include <functional>

#include "policies/registry.h"

namespace tenure::testing {

/// A policy that decides everything by chance, and aborts if the engine breaks the Policy
/// contract. `on_victim` sees each container that it gives up.
PolicyRecipe chaos_policy(uint64_t seed, std::function<void(ContainerId)> on_victim = {});

}  // namespace tenure::testing
