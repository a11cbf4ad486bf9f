#pragma once

#include <functional>
#include <map>
#include <memory>
#include <string>
#include <vector>

#include "policies/policy.h"

namespace tenure {

/// A policy as the engine takes it.
struct PolicyRecipe {
  std::string name;
  std::function<std::unique_ptr<Policy>(const PolicyContext&)> make;
  /// The memory that `make` will take.
  std::function<Bytes(const CacheShape&)> memory;
  /// Whether it has a ReadAroundPolicy. The engine then sets RAM aside for that, and lets a disk
  /// that streams a long run read on through short cached stretches.
  bool reads_around = false;
};

/// Settings of the policies, by keys such as "dare.delta".
using PolicyParameters = std::map<std::string, std::string>;

inline constexpr const char* kDefaultPolicy = "tenure";

/// The policies that can run in the daemon.
std::vector<std::string> online_policy_names();

/// Every key that PolicyParameters may hold.
std::vector<std::string> policy_parameter_names();

/// Throws UsageError for an unknown name, an unknown parameter or a value out of range.
PolicyRecipe online_policy(const std::string& name, const PolicyParameters& parameters = {});

/// The DRAM tier's rule for policies that have none of their own.
std::unique_ptr<DramPolicy> make_lru_dram_policy(uint32_t frames);

}  // namespace tenure
