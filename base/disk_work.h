#pragma once

#include <cstdint>
#include <optional>

#include "base/disk_cost.h"
#include "base/units.h"

namespace tenure {

/// Reads and writes of one disk, in the terms that a DiskCost prices.
struct DiskWork {
  uint64_t requests = 0;
  uint64_t seeks = 0;  ///< The requests that pay the latency.
  Bytes bytes;
  /// Each request at the cost that held when it began, so this never falls.
  double accrued_seconds = 0;

  [[nodiscard]] double seconds_at(const DiskCost& cost) const {
    return static_cast<double>(seeks) * to_seconds(cost.latency) + cost.transfer_seconds(bytes);
  }
  DiskWork& operator+=(const DiskWork& other) {
    return *this = {requests + other.requests, seeks + other.seeks, bytes + other.bytes,
                    accrued_seconds + other.accrued_seconds};
  }
  friend DiskWork operator-(const DiskWork& a, const DiskWork& b) {
    return {a.requests - b.requests, a.seeks - b.seeks, a.bytes - b.bytes,
            a.accrued_seconds - b.accrued_seconds};
  }
};

/// Modelled time, with a cache and without. It adds up over disks.
struct DiskTime {
  double seconds = 0;
  double bare_seconds = 0;

  /// What the cache leaves of the bare disk's time. Above 1 it does harm.
  [[nodiscard]] std::optional<double> share() const {
    return bare_seconds > 0 ? std::optional(seconds / bare_seconds) : std::nullopt;
  }
  [[nodiscard]] std::optional<double> share_saved() const {
    return bare_seconds > 0 ? std::optional(1 - seconds / bare_seconds) : std::nullopt;
  }
  DiskTime& operator+=(const DiskTime& other) {
    seconds += other.seconds;
    bare_seconds += other.bare_seconds;
    return *this;
  }
};

/// What a disk did behind a cache, and what it would have done for the same clients without one.
struct DiskUsage {
  DiskWork done;
  DiskWork bare;
  DiskCost cost;
  DiskCostSource cost_source = DiskCostSource::kAssumed;

  /// All of the work at the present cost.
  [[nodiscard]] DiskTime time() const { return {done.seconds_at(cost), bare.seconds_at(cost)}; }
  [[nodiscard]] DiskUsage since(const DiskUsage& before) const {
    return {done - before.done, bare - before.bare, cost, cost_source};
  }
};

}  // namespace tenure
