#include "policies/offline/tier_costs.h"

#include <algorithm>

namespace tenure {
namespace {

struct MemoryModel {
  double latency_seconds;
  double read_bytes_per_second;
  double write_bytes_per_second;
  double read_joules_per_line;
  double write_joules_per_line;
  double standby_watts_per_byte;
};

constexpr std::array<MemoryModel, 2> kMemoryModels = {{
    {75e-9, 75e9, 75e9, 51.2e-9, 51.2e-9, 1e-9},
    {10e-6, 2.2e9, 2.1e9, 102.4e-9, 512e-9, 0.1e-9},
}};
// The paper gives energy per access without a size. Its figures are whole tenths of a nanojoule
// per bit if an access is one cache line.
constexpr double kLineBytes = 64;
constexpr double kNvmRatedWritesPerDay = 30;
constexpr double kNvmPriceOverDram = 1.0 / 8;

double as_real(Bytes bytes) { return static_cast<double>(bytes.count); }

}  // namespace

TierCosts model_tier_costs(const TierUsage& usage, Bytes dram, Bytes nvm,
                           std::optional<Duration> duration) {
  double requests = 0;
  double busy_seconds = 0;
  double joules = 0;
  double standby_watts = 0;
  for (const Tier tier : {Tier::kDram, Tier::kNvm}) {
    const MemoryModel& model = kMemoryModels[raw(tier)];
    const TierTraffic& traffic = usage[raw(tier)];
    const auto served = static_cast<double>(traffic.reads + traffic.writes);
    requests += served;
    busy_seconds += served * model.latency_seconds +
                    as_real(traffic.read_bytes) / model.read_bytes_per_second +
                    as_real(traffic.written_bytes) / model.write_bytes_per_second;
    joules += (as_real(traffic.read_bytes + traffic.moved_out) * model.read_joules_per_line +
               as_real(traffic.written_bytes + traffic.moved_in) * model.write_joules_per_line) /
              kLineBytes;
    standby_watts += as_real(tier == Tier::kDram ? dram : nvm) * model.standby_watts_per_byte;
  }

  TierCosts costs;
  if (requests > 0) costs.access_seconds = busy_seconds / requests;
  if (!duration || *duration <= Duration(0)) return costs;
  const double seconds = to_seconds(*duration);
  costs.watts = standby_watts + joules / seconds;
  if (nvm.count > 0) {
    const TierTraffic& traffic = usage[raw(Tier::kNvm)];
    costs.nvm_writes_per_day =
        as_real(traffic.written_bytes + traffic.moved_in) / as_real(nvm) * 86400 / seconds;
  }
  const double nvm_bought =
      std::max(1.0, costs.nvm_writes_per_day.value_or(0) / kNvmRatedWritesPerDay);
  costs.cost_ratio =
      (as_real(dram) + as_real(nvm) * kNvmPriceOverDram * nvm_bought) / as_real(dram + nvm);
  return costs;
}

}  // namespace tenure
