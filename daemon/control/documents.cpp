#include "daemon/control/documents.h"

#include <unistd.h>

#include <cerrno>
#include <cmath>
#include <nlohmann/json.hpp>

#include "config/values.h"
#include "daemon/monitoring/drive_warnings.h"
#include "daemon/monitoring/problems.h"

namespace tenure {
namespace {

using Document = nlohmann::ordered_json;

std::string as_line(Document document, const Status& status = {}) {
  if (!status.ok()) document["error"] = status.message();
  return document.dump(-1, ' ', false, Document::error_handler_t::replace) + "\n";
}

template <typename T>
Document or_null(const std::optional<T>& value) {
  return value ? Document(*value) : Document();
}

Document or_null(const std::optional<Bytes>& bytes) {
  return bytes ? Document(bytes->count) : Document();
}

Document extents_json(const std::vector<VolumeExtent>& extents) {
  Document list = Document::array();
  for (const auto& [volume, extent] : extents) {
    list.push_back(
        {{"volume", volume}, {"offset", extent.offset.value}, {"length", extent.length.count}});
  }
  return list;
}

Document ranges_json(const RangeList& list) {
  return {{"bytes", list.total.count},
          {"ranges", extents_json(list.ranges)},
          {"truncated", list.truncated}};
}

Document traffic_json(const VolumeCounters& counters) {
  const auto blocks = static_cast<double>(counters.block_reads);
  return {
      {"reads", counters.reads},
      {"writes", counters.writes},
      {"flushes", counters.flushes},
      {"discards", counters.discards},
      {"read_bytes", counters.read_bytes.count},
      {"read_hit_bytes", counters.read_hit_bytes.count},
      {"written_bytes", counters.written_bytes.count},
      {"block_reads", counters.block_reads},
      {"block_read_hits", counters.block_read_hits},
      {"read_hit_ratio",
       blocks > 0 ? Document(static_cast<double>(counters.block_read_hits) / blocks) : Document()},
      {"disk_read_bytes", counters.disk_read_bytes.count},
      {"disk_written_bytes", counters.disk_written_bytes.count},
      {"destaged_bytes", counters.destaged_bytes.count},
      {"stored_bytes", counters.stored_bytes.count},
      {"disk_errors", counters.disk_errors},
      {"client_errors", counters.client_errors},
  };
}

Document disk_time_json(const std::vector<DiskUsage>& disks) {
  uint64_t requests = 0;
  DiskTime time;
  for (const DiskUsage& disk : disks) {
    requests += disk.done.requests;
    time += disk.time();
  }
  return {{"disk_requests", requests},
          {"disk_seconds", time.seconds},
          {"bare_disk_seconds", time.bare_seconds},
          {"disk_time_share", or_null(time.share())}};
}

Document disk_cost_json(const DiskUsage& disk) {
  return {{"source", kDiskCostSourceNames.at(raw(disk.cost_source))},
          {"latency_seconds", to_seconds(disk.cost.latency)},
          {"bytes_per_second", disk.cost.bytes_per_second},
          {"read_ahead_bytes", disk.cost.read_ahead.count}};
}

Document options_json(const VolumeOptions& options) {
  return {{"mode", mode_name(options.mode.value_or(Mode::kWriteThrough))},
          {"read_only", options.read_only},
          {"min_share", options.min_share},
          {"max_share", options.max_share}};
}

std::string with_notice(Document document, const ChangeNotice& notice, const Status& status = {}) {
  std::vector<std::string> places = notice.config_notes;
  if (!notice.config_lines.empty())
    places.emplace(places.begin(),
                   "Each line goes above the first [table], in place of what sets that key now.");
  document.update({{"kept", notice.kept},
                   {"config_lines", notice.config_lines},
                   {"config_notes", places},
                   {"notes", notice.notes}});
  return as_line(std::move(document), status);
}

Document volume_json(const VolumeStats& volume, const Snapshot& snapshot) {
  const auto block_device = snapshot.block_devices.find(volume.id);
  const Condition condition = condition_of(snapshot, volume);
  Document object = {
      {"name", volume.name},
      {"state", condition.state()},
      {"problems", condition.problems},
      {"backing", volume.device},
      {"identity", volume.identity},
      {"block_device",
       block_device == snapshot.block_devices.end() ? Document() : Document(block_device->second)},
      {"size_bytes", volume.size.count},
      {"cached_bytes", volume.cached.count},
      {"dirty_bytes", volume.dirty.count},
      {"flush_failed", volume.flush_failed},
      {"sector_bytes", volume.geometry.sector.count},
      {"minimum_io_bytes", volume.geometry.minimum_io.count},
      {"optimal_io_bytes", volume.geometry.optimal_io.count},
      {"requests", snapshot.front_ends.of(volume.id).count},
      {"request_seconds", to_seconds(snapshot.front_ends.of(volume.id).time)},
  };
  object.update(options_json(volume.options));
  object.update(traffic_json(volume.counters));
  object.update(disk_time_json({volume.disk}));
  object["accrued_disk_seconds"] = volume.disk.done.accrued_seconds;
  object["accrued_bare_disk_seconds"] = volume.disk.bare.accrued_seconds;
  object["disk_cost"] = disk_cost_json(volume.disk);
  return object;
}

Document wear_json(const Snapshot& snapshot) {
  const CacheStats& cache = snapshot.cache;
  Document by_cause;
  for (size_t cause = 0; cause < kWriteCauseNames.size(); ++cause) {
    by_cause[std::string(kWriteCauseNames[cause])] = cache.flash.written[cause].count;
  }
  const std::optional<LifeProjection> life = snapshot.projected_life();
  return {
      {"flash_bytes_written", cache.flash.total_written().count},
      {"flash_bytes_written_by_cause", by_cause},
      {"flash_io_errors", cache.flash.io_errors},
      {"flash_checksum_errors", cache.flash.checksum_errors},
      {"erasures", cache.flash.erasures},
      {"epbpd", snapshot.epbpd()},
      {"fue", or_null(snapshot.fue())},
      {"lifetime_flash_bytes_written", cache.lifetime_written.count},
      {"lifetime_erasures", cache.lifetime_erasures},
      {"projected_life",
       life ? Document{{"seconds", life->seconds}, {"basis", life->basis}} : Document()},
  };
}

Document budget_json(const CacheStats& cache) {
  if (cache.budget.kind == BudgetSpec::Kind::kUnlimited) return nullptr;
  return {{"earned_bytes", std::llround(cache.budget_earned)},
          {"spent_bytes", cache.budget_spent.count},
          {"balance_bytes", std::llround(cache.budget_balance)},
          {"burst_bytes", std::llround(cache.budget_burst)}};
}

Document recovery_json(const RecoveryStats& recovery) {
  return {{"clean_stop", recovery.clean_stop},
          {"seconds", to_seconds(recovery.took)},
          {"flash_read_bytes", recovery.flash_read.count},
          {"clean_blocks", recovery.clean_blocks},
          {"dirty_blocks", recovery.dirty_blocks},
          {"dropped_blocks", recovery.dropped_blocks},
          {"repaired_pages", recovery.repaired_pages}};
}

Document nvme_json(const NvmeReading& nvme) {
  Document object = {{"model", nvme.identity.model},
                     {"serial", nvme.identity.serial},
                     {"firmware", nvme.identity.firmware},
                     {"write_granularity_bytes", or_null(nvme.identity.write_granularity)},
                     {"optimal_write_bytes", or_null(nvme.identity.optimal_write_size)}};
  if (!nvme.health) return object;
  const NvmeHealth& health = *nvme.health;
  object["warnings"] = Document::array();
  for (const DriveWarning& warning : drive_warnings(health.critical_warning))
    object["warnings"].push_back(warning.name);
  object.update({
      {"critical_warning", health.critical_warning},
      {"percentage_used", health.percentage_used},
      {"available_spare_percent", health.available_spare_percent},
      {"spare_threshold_percent", health.spare_threshold_percent},
      {"temperature_celsius", or_null(health.temperature_celsius)},
      {"host_read_bytes", health.host_bytes_read.count},
      {"host_written_bytes", health.host_bytes_written.count},
      {"media_errors", health.media_errors},
      {"power_on_hours", health.power_on_hours},
      {"unsafe_shutdowns", health.unsafe_shutdowns},
      {"media_written_bytes", or_null(health.media_bytes_written)},
      {"write_amplification", or_null(health.write_amplification)},
  });
  return object;
}

Document read_around_json(const ReadAroundStats& around) {
  return {{"size_bytes", around.size.count},       {"waiting_bytes", around.waiting.count},
          {"blocks", around.fetched_blocks},       {"used_blocks", around.used_blocks},
          {"stored_blocks", around.stored_blocks}, {"failures", around.failed_reads}};
}

Document ssds_json(const Snapshot& snapshot) {
  Document list = Document::array();
  for (const SsdStats& ssd : snapshot.cache.ssds) {
    list.push_back({{"path", ssd.name},
                    {"member", ssd.member + 1},
                    {"state", SsdStats::kStateNames[raw(ssd.state)]},
                    {"failure", ssd.failure.empty() ? Document() : Document(ssd.failure)},
                    {"share", ssd.share},
                    {"held_back", ssd.held_back},
                    {"cache_bytes", ssd.data_size.count},
                    {"dirty_bytes", ssd.dirty.count},
                    {"flash_bytes_written", ssd.written.count},
                    {"lifetime_flash_bytes_written", ssd.lifetime_written.count},
                    {"erasures", ssd.erasures},
                    {"flash_io_errors", ssd.io_errors},
                    {"flash_checksum_errors", ssd.checksum_errors}});
    const auto drive = snapshot.drives.find(ssd.name);
    if (drive != snapshot.drives.end() && drive->second.nvme)
      list.back()["nvme"] = nvme_json(*drive->second.nvme);
  }
  return list;
}

Document state_json(const Snapshot& snapshot) {
  const CacheStats& cache = snapshot.cache;
  Document containers;
  for (size_t state = 0; state < kContainerStateNames.size(); ++state) {
    containers[std::string(kContainerStateNames[state])] = cache.containers[state];
  }
  const Condition condition = condition_of(snapshot);
  return {
      {"state", condition.state()},
      {"problems", condition.problems},
      {"version", TENURE_VERSION},
      {"pid", ::getpid()},
      {"uptime_seconds", to_seconds(cache.uptime)},
      {"control", snapshot.control},
      {"nbd", snapshot.nbd_addresses},
      {"tls", snapshot.tls_mode},
      {"tls_connections", snapshot.front_ends.tls_connections_open},
      {"tls_failed_handshakes", snapshot.front_ends.tls_handshakes_failed},
      {"metrics", or_null(snapshot.metrics_address)},
      {"cache", snapshot.cache_device},
      {"cache_id", to_string(cache.id)},
      {"cache_failed", cache.flash_failed},
      {"cache_failure", cache.flash_failed ? Document(cache.flash_failure) : Document()},
      {"mode", mode_name(cache.mode)},
      {"policy", cache.policy},
      {"write_budget", format_budget(cache.budget)},
      {"budget", budget_json(cache)},
      {"cache_bytes", cache.data_size.count},
      {"container_bytes", cache.container_size.count},
      {"containers", containers},
      {"shards", cache.shards},
      {"threads", cache.threads},
      {"mirrored", cache.mirrored},
      {"mirror_repaired_blocks", cache.flash.repaired_blocks},
      {"ssds", ssds_json(snapshot)},
      {"cached_bytes", cache.cached.count},
      {"dirty_bytes", cache.dirty.count},
      {"dirty_limit_bytes", snapshot.dirty_limit().count},
      {"dirty_age_seconds", to_seconds(cache.dirty_age)},
      {"dram_bytes", cache.dram_size.count},
      {"dram_used_bytes", cache.dram_used.count},
      {"read_around", read_around_json(cache.read_around)},
      {"memory_needed_bytes", snapshot.memory_needed.count},
  };
}

/// One entry of a detach document. `may_have_lost` is null where nothing can tell.
Document parting_json(const std::string& name, const std::string& backing, bool detached,
                      const WriteOutReport& write_out, std::optional<Bytes> lost,
                      std::optional<bool> may_have_lost) {
  return {{"name", name},
          {"backing", backing},
          {"detached", detached},
          {"written_bytes", write_out.written.count},
          {"lost_bytes", or_null(lost)},
          {"dirty_data_may_be_lost", or_null(may_have_lost)},
          {"failed", extents_json(write_out.failed)}};
}

}  // namespace

std::string error_document(const Status& error) { return as_line(Document::object(), error); }

std::string status_document(const Snapshot& snapshot) {
  Document status = state_json(snapshot);
  status.update(traffic_json(snapshot.totals()));
  status.update(disk_time_json(snapshot.disks()));
  status.update(wear_json(snapshot));
  status["recovery"] = recovery_json(snapshot.cache.recovery);
  status["policy_gauges"] = Document::object();
  for (const PolicyGauge& gauge : snapshot.cache.policy_gauges)
    status["policy_gauges"][gauge.name] = gauge.value;
  status["volumes"] = Document::array();
  for (const VolumeStats& volume : snapshot.cache.volumes)
    status["volumes"].push_back(volume_json(volume, snapshot));
  status["awaited_volumes"] = Document::array();
  for (const AwaitedVolume& volume : snapshot.awaited) {
    status["awaited_volumes"].push_back(
        {{"name", volume.name}, {"backing", volume.location}, {"dirty_bytes", volume.dirty.count}});
  }
  if (const auto& preload = snapshot.preload) {
    status["preload"] = {{"planned_bytes", preload->planned.count},
                         {"loaded_bytes", preload->loaded.count},
                         {"running", preload->running}};
  }
  if (snapshot.nvme) status["nvme"] = nvme_json(*snapshot.nvme);
  return as_line(std::move(status));
}

std::string set_document(const CacheStats& cache, const ChangeNotice& notice) {
  Document volumes = Document::array();
  for (const VolumeStats& volume : cache.volumes) {
    volumes.push_back({{"name", volume.name}, {"dirty_bytes", volume.dirty.count}});
    volumes.back().update(options_json(volume.options));
  }
  return with_notice({{"mode", mode_name(cache.mode)},
                      {"write_budget", format_budget(cache.budget)},
                      {"dirty_bytes", cache.dirty.count},
                      {"volumes", volumes}},
                     notice);
}

std::string attach_document(const VolumeStats& volume, const std::string& block_device,
                            const ChangeNotice& notice) {
  Document object = {{"name", volume.name},
                     {"backing", volume.device},
                     {"identity", volume.identity},
                     {"block_device", block_device.empty() ? Document() : Document(block_device)},
                     {"size_bytes", volume.size.count}};
  object.update(options_json(volume.options));
  return with_notice(std::move(object), notice);
}

std::string grow_document(const std::vector<GrownVolume>& volumes, const ChangeNotice& notice,
                          const Status& status) {
  Document list = Document::array();
  for (const GrownVolume& volume : volumes)
    list.push_back({{"name", volume.name},
                    {"old_size_bytes", volume.old_size.count},
                    {"size_bytes", volume.size.count}});
  return with_notice({{"volumes", list}}, notice, status);
}

std::string replace_document(const CacheStats& cache, const std::string& ssd,
                             const ChangeNotice& notice, const Status& status) {
  return with_notice({{"cache", ssd},
                      {"cache_id", to_string(cache.id)},
                      {"cache_bytes", cache.data_size.count},
                      {"cached_bytes", cache.cached.count}},
                     notice, status);
}

std::string flush_document(const FlushOutcome& outcome) {
  return as_line({{"written_bytes", outcome.report.written.count},
                  {"dirty_bytes", outcome.dirty.count},
                  {"failed", extents_json(outcome.report.failed)}},
                 outcome.report.status);
}

std::string detach_document(const DetachOutcome& outcome) {
  Document volumes = Document::array();
  for (const DetachOutcome::Volume& volume : outcome.volumes) {
    volumes.push_back(parting_json(volume.stats.name, volume.stats.device, volume.detached(),
                                   volume.report.write_out, volume.report.lost,
                                   volume.report.lost > 0_B));
  }
  return as_line({{"volumes", volumes},
                  {"remaining_volumes", outcome.remaining},
                  {"config_lines", outcome.config_lines}},
                 outcome.status);
}

std::string lost_cache_document(const std::vector<StrandedDisk>& disks) {
  Document volumes = Document::array();
  for (const StrandedDisk& disk : disks) {
    const std::optional<bool> may_have_lost =
        disk.entry ? std::optional(disk.entry->may_be_dirty) : std::nullopt;
    const std::optional<Bytes> lost = may_have_lost == false ? std::optional(0_B) : std::nullopt;
    volumes.push_back(parting_json(disk.volume, disk.device, true, {}, lost, may_have_lost));
  }
  return as_line({{"volumes", volumes}, {"remaining_volumes", nullptr}});
}

std::string lost_disks_document(const std::vector<CheckReport::Volume>& missing, size_t remaining,
                                const Status& status) {
  Document volumes = Document::array();
  for (const CheckReport::Volume& volume : missing) {
    const Bytes lost = status.ok() ? volume.dirty : 0_B;
    volumes.push_back(
        parting_json(volume.name, volume.identity, status.ok(), {}, lost, lost > 0_B));
  }
  return as_line({{"volumes", volumes}, {"remaining_volumes", remaining}}, status);
}

std::string check_document(const CheckReport& report) {
  Document volumes = Document::array();
  for (const CheckReport::Volume& volume : report.volumes) {
    volumes.push_back({{"name", volume.name},
                       {"identity", volume.identity},
                       {"size_bytes", volume.size.count},
                       {"cached_bytes", volume.cached.count},
                       {"dirty_bytes", volume.dirty.count},
                       {"compared", volume.compared}});
  }
  return as_line(
      {{"cache_id", to_string(report.id)},
       {"cache_bytes", report.data_size.count},
       {"container_bytes", report.container_size.count},
       {"sound", report.sound()},
       {"clean_stop", report.clean_stop},
       {"damaged_superblock_copies", report.damaged_superblocks},
       {"unusable_ssds", report.unusable},
       {"repairable_log_pages", report.repaired_pages},
       {"lost_log_pages", report.lost_pages},
       {"volumes", volumes},
       {"dirty", ranges_json(report.dirty)},
       {"damaged_dirty", ranges_json(report.damaged_dirty)},
       {"damaged_clean", ranges_json(report.damaged_clean)},
       {"stale", ranges_json(report.stale)}},
      report.sound()
          ? Status()
          : Status(EBADMSG, "the cache is damaged or stale; the runbook says what to do"));
}

}  // namespace tenure
