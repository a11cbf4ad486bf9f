#include "replay/disk_json.h"

#include <nlohmann/json.hpp>

namespace tenure {

nlohmann::ordered_json disk_json(const std::optional<DiskUsage>& usage) {
  const DiskUsage disk = usage.value_or(DiskUsage());
  const DiskTime time = disk.time();
  nlohmann::ordered_json json = {{"disk_requests", disk.done.requests},
                                 {"disk_seconds", time.seconds},
                                 {"disk_time_share", nullptr},
                                 {"bare_disk_seconds", time.bare_seconds},
                                 {"disk_latency_seconds", to_seconds(disk.cost.latency)},
                                 {"disk_bytes_per_second", disk.cost.bytes_per_second},
                                 {"disk_read_ahead_bytes", disk.cost.read_ahead.count}};
  if (const std::optional<double> share = time.share()) json["disk_time_share"] = *share;
  if (!usage) {
    for (nlohmann::ordered_json& member : json) member = nullptr;
  }
  return json;
}

}  // namespace tenure
