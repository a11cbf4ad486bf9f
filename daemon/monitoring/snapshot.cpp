#include "daemon/monitoring/snapshot.h"

#include <algorithm>
#include <limits>

namespace tenure {
namespace {

double amount_of(Bytes bytes) { return static_cast<double>(bytes.count); }

/// The bytes a second that the budget allows in the long run, beyond what it had saved up.
double granted_rate(const CacheStats& cache) {
  switch (cache.budget.kind) {
    case BudgetSpec::Kind::kDriveWritesPerDay:
      return cache.budget.amount * amount_of(cache.data_size) / 86400;
    case BudgetSpec::Kind::kBytesPerSecond:
      return cache.budget.amount;
    case BudgetSpec::Kind::kShareOfTraffic:
      return cache.budget_earned / to_seconds(cache.uptime);
    case BudgetSpec::Kind::kUnlimited:
      break;
  }
  return std::numeric_limits<double>::infinity();
}

}  // namespace

VolumeCounters Snapshot::totals() const {
  VolumeCounters sum;
  for (const VolumeStats& volume : detached) sum += volume.counters;
  for (const VolumeStats& volume : cache.volumes) sum += volume.counters;
  return sum;
}

std::vector<DiskUsage> Snapshot::disks() const {
  std::vector<DiskUsage> all;
  all.reserve(detached.size() + cache.volumes.size());
  for (const VolumeStats& volume : detached) all.push_back(volume.disk);
  for (const VolumeStats& volume : cache.volumes) all.push_back(volume.disk);
  return all;
}

Bytes Snapshot::dirty_limit() const {
  return {static_cast<uint64_t>(max_dirty_share * amount_of(cache.data_size))};
}

double Snapshot::epbpd() const {
  const double container_days =
      static_cast<double>(cache.data_containers) * to_seconds(cache.uptime) / 86400;
  return container_days > 0 ? static_cast<double>(cache.flash.erasures) / container_days : 0;
}

std::optional<double> Snapshot::fue() const {
  const double written = amount_of(cache.flash.total_written());
  if (written == 0) return std::nullopt;
  const double from_dram = amount_of(blocks_to_bytes(cache.flash.dram_block_hits));
  return std::max(0.0, amount_of(totals().read_hit_bytes) - from_dram) / written;
}

std::optional<LifeProjection> Snapshot::projected_life() const {
  constexpr double kAssumedDriveWrites = 5 * 365;
  if (cache.uptime < std::chrono::hours(1)) return std::nullopt;
  const double rate = std::min(amount_of(cache.flash.total_written()) / to_seconds(cache.uptime),
                               granted_rate(cache));
  if (rate <= 0) return std::nullopt;
  const auto project = [&](double limit, double spent, std::string_view basis) {
    return LifeProjection{std::max(0.0, limit - spent) / rate, basis};
  };
  const std::optional<NvmeHealth> health = nvme ? nvme->health : std::nullopt;
  const double spent = amount_of(health ? health->host_bytes_written : cache.lifetime_written);
  if (endurance) return project(amount_of(*endurance), spent, "rating");
  if (health && health->percentage_used > 0) {
    return project(spent * 100 / health->percentage_used, spent, "smart");
  }
  return project(amount_of(cache.data_size) * kAssumedDriveWrites,
                 amount_of(cache.lifetime_written), "assumed");
}

}  // namespace tenure
