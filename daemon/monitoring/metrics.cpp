#include "daemon/monitoring/metrics.h"

#include <prometheus/metric_family.h>
#include <prometheus/text_serializer.h>

#include <algorithm>
#include <limits>

#include "daemon/monitoring/problems.h"

namespace tenure {
namespace {

using MetricLabels = std::vector<prometheus::ClientMetric::Label>;

/// Any figure, in its base unit.
struct Sample {
  template <typename Number>
    requires std::is_arithmetic_v<Number>
  Sample(Number number) : value(static_cast<double>(number)) {}
  Sample(Bytes bytes) : Sample(bytes.count) {}
  Sample(Duration duration) : Sample(to_seconds(duration)) {}

  double value;
};

/// Collects samples. Those of one name form one family.
class Exposition {
 public:
  void gauge(std::string_view name, std::string_view help, Sample sample,
             MetricLabels labels = {}) {
    add(name, help, prometheus::MetricType::Gauge, std::move(labels)).gauge.value = sample.value;
  }
  void counter(std::string_view name, std::string_view help, Sample sample,
               MetricLabels labels = {}) {
    add(name, help, prometheus::MetricType::Counter, std::move(labels)).counter.value =
        sample.value;
  }
  void histogram(std::string_view name, std::string_view help, const RequestLatencies& latencies,
                 MetricLabels labels) {
    auto& histogram =
        add(name, help, prometheus::MetricType::Histogram, std::move(labels)).histogram;
    histogram.sample_sum = to_seconds(latencies.sum);
    for (size_t i = 0; i < latencies.counts.size(); ++i) {
      histogram.sample_count += latencies.counts[i];
      const bool bounded = i < RequestLatencies::kBounds.size();
      histogram.bucket.push_back(
          {histogram.sample_count, bounded ? to_seconds(RequestLatencies::kBounds[i])
                                           : std::numeric_limits<double>::infinity()});
    }
  }

  [[nodiscard]] std::string text() const {
    return prometheus::TextSerializer().Serialize(families_);
  }

 private:
  prometheus::ClientMetric& add(std::string_view suffix, std::string_view help,
                                prometheus::MetricType type, MetricLabels labels) {
    const std::string name = "tenure_" + std::string(suffix);
    auto family = std::ranges::find(families_, name, &prometheus::MetricFamily::name);
    if (family == families_.end())
      family = families_.insert(family, {name, std::string(help), type});
    return family->metric.emplace_back(prometheus::ClientMetric{std::move(labels)});
  }

  std::vector<prometheus::MetricFamily> families_;
};

MetricLabels one_label(const char* name, std::string_view value) {
  return {{name, std::string(value)}};
}

void expose_cache(Exposition& out, const Snapshot& snapshot) {
  const CacheStats& cache = snapshot.cache;
  out.gauge(
      "info", "Always 1.", 1,
      {{"cache_id", to_string(cache.id)}, {"policy", cache.policy}, {"version", TENURE_VERSION}});
  for (const std::string_view mode : kModeNames) {
    out.gauge("mode", "1 for the current mode.", mode == mode_name(cache.mode),
              one_label("mode", mode));
  }
  out.gauge("uptime_seconds", "Time since the cache was opened.", cache.uptime);
  out.gauge("cache_failed", "1 if the SSD is out of service until a restart.", cache.flash_failed);
  out.gauge("cache_size_bytes", "Size of all data containers.", cache.data_size);
  out.gauge("cached_bytes", "Data on flash, clean and dirty.", cache.cached);
  out.gauge("dirty_bytes", "Data that the disks lack.", cache.dirty);
  out.gauge("dirty_age_seconds", "Upper bound on how long a disk has lacked a write.",
            cache.dirty_age);
  out.gauge("dirty_limit_bytes", "The most dirty data that max-dirty-share allows.",
            snapshot.dirty_limit());
  out.gauge("dirty_allowed_bytes", "Writers wait beyond this much dirty data.",
            snapshot.cache.dirty_allowed);
  out.gauge("dirty_age_limit_seconds", "Writers are slowed while dirty data is older.",
            snapshot.max_dirty_age);
  for (size_t state = 0; state < cache.containers.size(); ++state) {
    out.gauge("containers", "Data containers by state.", cache.containers[state],
              one_label("state", kContainerStateNames[state]));
  }
  out.gauge("dram_size_bytes", "Size of the DRAM tier.", cache.dram_size);
  out.gauge("dram_used_bytes", "Data in the DRAM tier.", cache.dram_used);
  out.gauge("read_around_size_bytes", "RAM for blocks that were read around.",
            cache.read_around.size);
  out.gauge("read_around_waiting_bytes", "Data that waits there.", cache.read_around.waiting);
  out.gauge("recovery_duration_seconds", "How long the last start took to recover.",
            cache.recovery.took);
  out.gauge("recovery_unclean", "1 if the last start followed a crash.",
            !cache.recovery.clean_stop);
  out.gauge("recovery_repaired_pages", "Metadata pages that the last start mended from parity.",
            cache.recovery.repaired_pages);
}

void expose_traffic(Exposition& out, const Snapshot& snapshot) {
  const VolumeCounters all = snapshot.totals();
  const FlashCounters& flash = snapshot.cache.flash;
  const FrontEndStats& front = snapshot.front_ends;
  out.counter("read_bytes_total", "Bytes that clients read.", all.read_bytes);
  out.counter("read_hit_bytes_total", "Bytes that clients read from flash or DRAM.",
              all.read_hit_bytes);
  out.counter("written_bytes_total", "Bytes that clients wrote.", all.written_bytes);
  out.counter("block_read_hits_total", "Blocks read from flash or DRAM.", all.block_read_hits);
  out.counter("block_read_misses_total", "Blocks read from a disk.",
              all.block_reads - all.block_read_hits);
  out.counter("dram_block_hits_total", "Blocks read from DRAM.", flash.dram_block_hits);
  const ReadAroundStats& around = snapshot.cache.read_around;
  out.counter("read_around_blocks_total", "Blocks read with a miss, to wait in RAM.",
              around.fetched_blocks);
  out.counter("read_around_used_blocks_total", "Of those, the ones read while they waited.",
              around.used_blocks);
  out.counter("read_around_stored_blocks_total", "Of those, the ones written to flash unread.",
              around.stored_blocks);
  out.counter("read_around_failures_total",
              "Grown reads that failed, and were repeated with only what was asked for.",
              around.failed_reads);
  out.counter("block_writes_total", "Blocks that clients wrote.", all.block_writes);
  out.counter("disk_read_bytes_total", "Bytes read from the disks.", all.disk_read_bytes);
  out.counter("disk_written_bytes_total", "Bytes written to the disks.", all.disk_written_bytes);
  out.counter("destaged_bytes_total", "Dirty data written to the disks.", all.destaged_bytes);
  for (size_t kind = 0; kind < front.latencies.size(); ++kind) {
    out.histogram("request_duration_seconds",
                  "Time from a request's arrival to the cache's answer.", front.latencies[kind],
                  one_label("op", kRequestKindNames[kind]));
  }
  out.gauge("requests_in_flight", "Requests that the cache is working on.",
            front.requests_in_flight);
  out.gauge("nbd_connections", "Open NBD connections.", front.connections_open);
  out.counter("nbd_connections_accepted_total", "NBD connections accepted.",
              front.connections_accepted);
  out.counter("nbd_connections_refused_total", "NBD connections closed because too many were open.",
              front.connections_refused);
  out.counter("nbd_block_status_requests_total", "Questions about holes that were answered.",
              front.block_status_requests);
  out.gauge("nbd_tls_connections", "Open NBD connections that use TLS.",
            front.tls_connections_open);
  out.counter("nbd_tls_handshakes_total", "TLS handshakes that succeeded.", front.tls_handshakes);
  out.counter("nbd_tls_handshakes_failed_total", "TLS handshakes that failed or were cut off.",
              front.tls_handshakes_failed);
  if (snapshot.tls_expiry) {
    out.gauge("nbd_tls_certificate_expiry_timestamp_seconds",
              "When the server's certificate expires.", *snapshot.tls_expiry);
  }
  for (const auto& [kind, errors] :
       {std::pair("flash_io", flash.io_errors), std::pair("flash_checksum", flash.checksum_errors),
        std::pair("disk_io", all.disk_errors), std::pair("client", all.client_errors),
        std::pair("protocol", front.protocol_errors)}) {
    out.counter("errors_total", "Errors by kind.", errors, one_label("kind", kind));
  }
}

void expose_disk_time(Exposition& out, const std::vector<DiskUsage>& disks,
                      const std::string& prefix, const MetricLabels& labels) {
  uint64_t requests = 0;
  DiskTime time;
  for (const DiskUsage& disk : disks) {
    requests += disk.done.requests;
    time += {disk.done.accrued_seconds, disk.bare.accrued_seconds};
  }
  out.counter(prefix + "disk_requests_total", "Reads and writes sent to the disk.", requests,
              labels);
  out.counter(prefix + "disk_seconds_total", "Modelled time that the disk worked.", time.seconds,
              labels);
  out.counter(prefix + "bare_disk_seconds_total",
              "Modelled time that it would have worked with no cache.", time.bare_seconds, labels);
}

void expose_disk_cost(Exposition& out, const DiskUsage& disk, const MetricLabels& name) {
  if (disk.cost_source == DiskCostSource::kAssumed) return;
  out.gauge("volume_disk_latency_seconds", "What a seek costs the disk.", disk.cost.latency, name);
  out.gauge("volume_disk_rate_bytes_per_second", "How fast the disk transfers.",
            disk.cost.bytes_per_second, name);
  out.gauge("volume_disk_read_ahead_bytes", "How far the disk reads ahead by itself.",
            disk.cost.read_ahead, name);
}

void expose_wear(Exposition& out, const Snapshot& snapshot) {
  const CacheStats& cache = snapshot.cache;
  const FlashCounters& flash = cache.flash;
  for (size_t cause = 0; cause < flash.written.size(); ++cause) {
    out.counter("flash_written_bytes_total", "Bytes written to flash, by cause.",
                flash.written[cause], one_label("cause", kWriteCauseNames[cause]));
  }
  out.counter("flash_read_bytes_total", "Bytes read from flash.", flash.read);
  out.counter("flash_trimmed_bytes_total", "Bytes trimmed.", flash.trimmed);
  out.counter("flash_flushes_total", "Flushes of the SSD.", flash.flushes);
  out.counter("checkpoints_total", "Checkpoints completed.", flash.checkpoints);
  out.counter("container_erasures_total", "Data containers reclaimed.", flash.erasures);
  out.counter("evicted_blocks_total", "Live blocks dropped with their containers.",
              flash.evicted_blocks);
  out.counter("buffer_overwrites_total", "Writes that replaced a block before it reached flash.",
              flash.ram_overwrites);
  for (const auto& [reason, blocks] :
       {std::pair("room", flash.skipped_for_room), std::pair("budget", flash.skipped_for_budget)}) {
    out.counter("admissions_skipped_total", "Blocks not cached for want of room or budget.", blocks,
                one_label("reason", reason));
  }
  out.gauge("epbpd", "Erasures per container per day, since the start.", snapshot.epbpd());
  if (const auto fue = snapshot.fue()) {
    out.gauge("fue", "Bytes of flash hits per byte written to flash, since the start.", *fue);
  }
  out.counter("lifetime_flash_written_bytes_total", "Flash writes since the format.",
              cache.lifetime_written);
  out.counter("lifetime_container_erasures_total", "Erasures since the format.",
              cache.lifetime_erasures);
  out.gauge("container_max_erasures", "Erasures of the most worn container.",
            cache.max_erase_count);
  if (const auto life = snapshot.projected_life()) {
    out.gauge("projected_life_seconds", "Modelled time until the SSD's endurance is spent.",
              life->seconds, one_label("basis", life->basis));
  }
}

void expose_budget(Exposition& out, const CacheStats& cache) {
  if (cache.budget.kind == BudgetSpec::Kind::kUnlimited) return;
  out.counter("write_budget_earned_bytes_total", "Flash writes that the budget has granted.",
              cache.budget_earned);
  out.counter("write_budget_spent_bytes_total", "Flash writes charged to the budget.",
              cache.budget_spent);
  out.gauge("write_budget_balance_bytes", "What may be written now; negative when overdrawn.",
            cache.budget_balance);
  out.gauge("write_budget_burst_bytes", "The most that the balance can reach.", cache.budget_burst);
}

void expose_volume(Exposition& out, const VolumeStats& volume) {
  const MetricLabels name = one_label("volume", volume.name);
  const VolumeCounters& counters = volume.counters;
  out.gauge("volume_size_bytes", "Size of the volume.", volume.size, name);
  out.gauge("volume_cached_bytes", "The volume's data on flash.", volume.cached, name);
  out.gauge("volume_dirty_bytes", "The volume's data that its disk lacks.", volume.dirty, name);
  out.gauge("volume_flush_failed", "1 if the disk lost a flush.", volume.flush_failed, name);
  expose_disk_time(out, {volume.disk}, "volume_", name);
  expose_disk_cost(out, volume.disk, name);
  out.counter("volume_read_bytes_total", "Bytes that clients read.", counters.read_bytes, name);
  out.counter("volume_read_hit_bytes_total", "Bytes read from flash or DRAM.",
              counters.read_hit_bytes, name);
  out.counter("volume_written_bytes_total", "Bytes that clients wrote.", counters.written_bytes,
              name);
  out.counter("volume_disk_errors_total", "Requests that the disk failed.", counters.disk_errors,
              name);
}

void expose_health(Exposition& out, const Snapshot& snapshot) {
  const Condition all = condition_of(snapshot);
  for (const std::string_view state : kHealthNames) {
    out.gauge("state", "1 for the state of the cache.", state == all.state(),
              one_label("state", state));
  }
  out.gauge("problems", "Problems that status lists.", all.problems.size());
  for (const VolumeStats& volume : snapshot.cache.volumes) {
    const Condition own = condition_of(snapshot, volume);
    for (const std::string_view state : kHealthNames) {
      out.gauge("volume_state", "1 for the state of the volume.", state == own.state(),
                {{"state", std::string(state)}, {"volume", volume.name}});
    }
    const MetricLabels name = one_label("volume", volume.name);
    const auto found = snapshot.disk_health.find(volume.name);
    const DiskHealth disk = found == snapshot.disk_health.end() ? DiskHealth() : found->second;
    out.gauge("volume_problems", "Problems that status lists for the volume.", own.problems.size(),
              name);
    out.gauge("volume_disk_wait_seconds", "Age of the oldest request that waits for the disk.",
              disk.longest_wait, name);
    out.gauge("volume_disk_lost", "1 once a Ceph image is no longer used, as after a broken lock.",
              disk.loss.empty() ? 0 : 1, name);
    out.counter("volume_disk_timeouts_total", "Requests to the disk that were given up.",
                disk.timeouts, name);
  }
}

void expose_nvme(Exposition& out, const NvmeReading& nvme, const MetricLabels& ssd) {
  const NvmeIdentity& drive = nvme.identity;
  MetricLabels labels = {
      {"firmware", drive.firmware}, {"model", drive.model}, {"serial", drive.serial}};
  labels.insert(labels.end(), ssd.begin(), ssd.end());
  out.gauge("nvme_info", "Always 1.", 1, labels);
  out.gauge("nvme_health_readable", "0 if the last reading of the logs failed.",
            nvme.health.has_value(), ssd);
  if (drive.write_granularity) {
    out.gauge("nvme_write_granularity_bytes", "Preferred write granularity.",
              *drive.write_granularity, ssd);
  }
  if (!nvme.health) return;
  const NvmeHealth& health = *nvme.health;
  out.gauge("nvme_critical_warning", "SMART's critical warning bits.", health.critical_warning,
            ssd);
  out.gauge("nvme_endurance_used_ratio", "Share of the rated endurance that is used.",
            health.percentage_used / 100.0, ssd);
  out.gauge("nvme_available_spare_ratio", "Spare capacity left.",
            health.available_spare_percent / 100.0, ssd);
  out.gauge("nvme_available_spare_threshold_ratio", "The drive warns below this spare capacity.",
            health.spare_threshold_percent / 100.0, ssd);
  if (health.temperature_celsius) {
    out.gauge("nvme_temperature_celsius", "Composite temperature.", *health.temperature_celsius,
              ssd);
  }
  out.counter("nvme_host_read_bytes_total", "Bytes that hosts read from the drive.",
              health.host_bytes_read, ssd);
  out.counter("nvme_host_written_bytes_total", "Bytes that hosts wrote to the drive.",
              health.host_bytes_written, ssd);
  out.counter("nvme_media_errors_total", "Unrecovered data errors.", health.media_errors, ssd);
  out.counter("nvme_unsafe_shutdowns_total", "Power losses without notice.",
              health.unsafe_shutdowns, ssd);
  if (health.media_bytes_written) {
    out.counter("nvme_media_written_bytes_total", "Bytes that the drive wrote to its flash.",
                *health.media_bytes_written, ssd);
  }
  if (health.write_amplification) {
    out.gauge("nvme_write_amplification", "Media bytes per host byte over the drive's life.",
              *health.write_amplification, ssd);
  }
}

void expose_ssd(Exposition& out, const Snapshot& snapshot, const SsdStats& ssd) {
  const MetricLabels name = {{"ssd", ssd.name}};
  for (size_t state = 0; state < SsdStats::kStateNames.size(); ++state) {
    out.gauge("ssd_state", "1 for the state that the SSD is in.", state == raw(ssd.state),
              {{"ssd", ssd.name}, {"state", std::string(SsdStats::kStateNames[state])}});
  }
  out.gauge("ssd_size_bytes", "Size of its data containers.", ssd.data_size, name);
  out.gauge("ssd_dirty_bytes", "Dirty data on it.", ssd.dirty, name);
  out.gauge("ssd_share_ratio", "Its share of the stripes, which follows its endurance.", ssd.share,
            name);
  out.gauge("ssd_held_back", "1 while it admits less, for being ahead in wear.", ssd.held_back,
            name);
  out.counter("ssd_written_bytes_total", "Bytes written to it.", ssd.written, name);
  out.gauge("ssd_lifetime_written_bytes", "Bytes written to it since the format.",
            ssd.lifetime_written, name);
  out.counter("ssd_erasures_total", "Data containers reclaimed on it.", ssd.erasures, name);
  out.counter("ssd_io_errors_total", "Requests that it failed.", ssd.io_errors, name);
  out.counter("ssd_checksum_errors_total", "Blocks that failed their checksum.",
              ssd.checksum_errors, name);
  const auto drive = snapshot.drives.find(ssd.name);
  // A cache with one SSD has these without a label.
  if (snapshot.cache.ssds.size() > 1 && drive != snapshot.drives.end() && drive->second.nvme)
    expose_nvme(out, *drive->second.nvme, name);
}

}  // namespace

std::string render_metrics(const Snapshot& snapshot) {
  Exposition out;
  expose_cache(out, snapshot);
  expose_health(out, snapshot);
  expose_traffic(out, snapshot);
  expose_disk_time(out, snapshot.disks(), "", {});
  expose_wear(out, snapshot);
  expose_budget(out, snapshot.cache);
  for (const VolumeStats& volume : snapshot.cache.volumes) expose_volume(out, volume);
  if (snapshot.preload) {
    out.gauge("preload_planned_bytes", "Size of the plan's extents.", snapshot.preload->planned);
    out.gauge("preload_loaded_bytes", "How much of the plan has been loaded.",
              snapshot.preload->loaded);
  }
  if (snapshot.nvme) expose_nvme(out, *snapshot.nvme, {});
  out.gauge("shards", "Engines that the cache is divided into.", snapshot.cache.shards);
  out.gauge("threads", "Threads that do I/O.", snapshot.cache.threads);
  out.counter("mirror_repaired_blocks_total", "Blocks rewritten from their other copy.",
              snapshot.cache.flash.repaired_blocks);
  for (const SsdStats& ssd : snapshot.cache.ssds) expose_ssd(out, snapshot, ssd);
  for (const PolicyGauge& gauge : snapshot.cache.policy_gauges) {
    out.gauge("policy_" + gauge.name, gauge.help, gauge.value);
  }
  return out.text();
}

}  // namespace tenure
