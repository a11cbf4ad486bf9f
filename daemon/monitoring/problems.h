#pragma once

#include <array>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "daemon/monitoring/snapshot.h"

namespace tenure {

/// Degraded means that something is wrong or slow, and failed that a service is not being given.
enum class Health : uint8_t { kHealthy, kDegraded, kFailed };
inline constexpr std::array<std::string_view, 3> kHealthNames = {"healthy", "degraded", "failed"};

/// The `state` and `problems` of `status`. There is a problem exactly if it is not healthy.
struct Condition {
  Health health = Health::kHealthy;
  std::vector<std::string> problems;

  [[nodiscard]] std::string_view state() const { return kHealthNames[raw(health)]; }
};

Condition condition_of(const Snapshot& snapshot, const VolumeStats& volume);
/// The cache has its own problems and those of its volumes. It has failed if its SSD or every
/// volume has.
Condition condition_of(const Snapshot& snapshot);

}  // namespace tenure
