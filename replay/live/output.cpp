#include "replay/live/output.h"

#include <fmt/format.h>

#include <array>
#include <nlohmann/json.hpp>

#include "base/text.h"
#include "replay/describe.h"
#include "replay/disk_json.h"
#include "replay/trace_json.h"

namespace tenure {
namespace {

using ReplayJson = nlohmann::ordered_json;

struct Percentile {
  const char* name;
  double share;
};
constexpr std::array<Percentile, 5> kPercentiles = {
    {{"p50", 0.5}, {"p90", 0.9}, {"p99", 0.99}, {"p999", 0.999}, {"max", 1}}};

LatencyRecord all_latencies(const ReplayResult& result) {
  LatencyRecord all = result.reads;
  all.add(result.writes);
  return all;
}

double per_second(uint64_t count, const ReplayResult& result) {
  return static_cast<double>(count) / to_seconds(std::max(result.elapsed, Duration(1)));
}

double hit_ratio(const CacheCounts& counts) {
  return static_cast<double>(counts.block_read_hits) / static_cast<double>(counts.block_reads);
}

Bytes host_writes(const DriveWear& wear) {
  return wear.after.host_bytes_written - wear.before.host_bytes_written;
}

ReplayJson latency_json(const LatencyRecord& record) {
  if (record.count() == 0) return nullptr;
  const auto microseconds = [](Duration time) { return static_cast<double>(time.count()) / 1e3; };
  ReplayJson json;
  json["mean"] = microseconds(record.mean());
  for (const auto& [name, share] : kPercentiles)
    json[name] = microseconds(record.percentile(share));
  return json;
}

void add_cache_json(ReplayJson& json, const ReplaySetup& setup, const ReplayOutcome& outcome) {
  for (const char* name : {"policy", "cache_bytes", "block_read_hits", "read_hit_ratio",
                           "flash_bytes_written", "flash_bytes_by_cause", "erasures"}) {
    json[name] = nullptr;
  }
  if (!outcome.result.cache || !outcome.plan) return;
  const CacheCounts& counts = *outcome.result.cache;
  json["policy"] = setup.settings.policy;
  json["cache_bytes"] = outcome.plan->data_size().count;
  json["block_read_hits"] = counts.block_read_hits;
  if (counts.block_reads > 0) json["read_hit_ratio"] = hit_ratio(counts);
  json["flash_bytes_written"] = total_of(counts.written).count;
  for (size_t i = 0; i < kWriteCauseNames.size(); ++i) {
    json["flash_bytes_by_cause"][std::string(kWriteCauseNames.at(i))] = counts.written.at(i).count;
  }
  json["erasures"] = counts.erasures;
}

ReplayJson wear_json(const DriveWear& wear) {
  ReplayJson json;
  json["model"] = wear.identity.model;
  json["serial"] = wear.identity.serial;
  json["host_bytes_written"] = host_writes(wear).count;
  if (wear.before.media_bytes_written && wear.after.media_bytes_written) {
    json["media_bytes_written"] =
        (*wear.after.media_bytes_written - *wear.before.media_bytes_written).count;
  }
  if (const auto factor = write_amplification_between(wear.before, wear.after)) {
    json["write_amplification"] = *factor;
  }
  json["percentage_used"] = wear.after.percentage_used;
  json["available_spare_percent"] = wear.after.available_spare_percent;
  json["media_errors"] = wear.after.media_errors;
  if (wear.after.temperature_celsius) json["temperature_celsius"] = *wear.after.temperature_celsius;
  return json;
}

std::string latency_table(const ReplayResult& result) {
  std::vector<std::vector<std::string>> rows = {
      {"Latency", "mean", "50%", "90%", "99%", "99.9%", "max"}};
  for (const auto& [name, record] :
       {std::pair("reads", &result.reads), {"writes", &result.writes}}) {
    if (record->count() == 0) continue;
    rows.push_back({name, describe_seconds(to_seconds(record->mean()))});
    for (const Percentile& percentile : kPercentiles) {
      rows.back().push_back(describe_seconds(to_seconds(record->percentile(percentile.share))));
    }
  }
  return align_columns(rows);
}

std::string labelled(std::string_view label, const std::string& text) {
  return fmt::format("{:<14}{}\n", label, text);
}

std::string cache_text(const ReplaySetup& setup, const CacheCounts& counts, const CachePlan& plan) {
  std::vector<std::string> causes;
  for (size_t i = 0; i < kWriteCauseNames.size(); ++i) {
    causes.push_back(
        fmt::format("{} {}", kWriteCauseNames.at(i), format_bytes(counts.written.at(i))));
  }
  std::string text =
      labelled("Cache", fmt::format("{}, {}, {}", format_bytes(plan.data_size()),
                                    setup.settings.policy, mode_name(setup.settings.mode)));
  if (counts.block_reads > 0) text += labelled("Read hits", describe_share(hit_ratio(counts)));
  text += labelled("Flash writes", fmt::format("{} ({})", format_bytes(total_of(counts.written)),
                                               fmt::join(causes, ", ")));
  return text + labelled("Erasures", describe_count(counts.erasures));
}

std::string disk_text(const DiskUsage& disk, bool cached) {
  const DiskTime time = disk.time();
  return labelled("Disk time", cached ? describe_disk_time(time)
                                      : describe_seconds(time.seconds) + " (modelled)") +
         labelled("Disk", fmt::format("{} requests at {} ({})", describe_count(disk.done.requests),
                                      describe_disk_cost(disk.cost),
                                      kDiskCostSourceNames.at(raw(disk.cost_source))));
}

std::string wear_text(const DriveWear& wear) {
  const std::optional<double> factor = write_amplification_between(wear.before, wear.after);
  return labelled("Drive",
                  fmt::format("{}: {} written{}; {}% of its endurance used, {}% spare",
                              wear.identity.model, format_bytes(host_writes(wear)),
                              factor ? ", amplified " + describe_number(*factor) + " times" : "",
                              wear.after.percentage_used, wear.after.available_spare_percent));
}

}  // namespace

std::string replay_text(const TraceSummary& trace, const ReplaySetup& setup,
                        const ReplayOutcome& outcome) {
  const ReplayResult& result = outcome.result;
  const uint64_t requests = result.reads.count() + result.writes.count();
  const double rate = per_second((result.read_bytes + result.written_bytes).count, result);
  std::string text = describe_reading(trace) + "\n";
  if (outcome.disk) text += disk_text(*outcome.disk, setup.cache.has_value());
  text += labelled("Measured",
                   fmt::format("{} requests in {}, at depth {}", describe_count(requests),
                               describe_seconds(to_seconds(result.elapsed)), setup.pace.depth));
  text +=
      labelled("Rate", fmt::format("{} IOPS, {}/s", describe_number(per_second(requests, result)),
                                   format_bytes(Bytes{static_cast<uint64_t>(rate)})));
  if (result.max_lag) {
    text +=
        labelled("Pace", "at most " + describe_seconds(to_seconds(*result.max_lag)) + " behind");
  }
  if (result.cache && outcome.plan) text += cache_text(setup, *result.cache, *outcome.plan);
  if (outcome.wear) text += wear_text(*outcome.wear);
  if (result.verified)
    text += labelled("Verified", "all " + format_bytes(*result.verified) + " read");
  return text + "\n" + latency_table(result);
}

std::string replay_json(const TraceSummary& trace, const ReplaySetup& setup,
                        const ReplayOutcome& outcome) {
  const ReplayResult& result = outcome.result;
  const LatencyRecord all = all_latencies(result);
  ReplayJson json;
  json["requests"] = all.count();
  json["reads"] = result.reads.count();
  json["writes"] = result.writes.count();
  json["discards"] = result.discards;
  json["flushes"] = result.flushes;
  json["block_reads"] = result.block_reads;
  json["read_bytes"] = result.read_bytes.count;
  json["written_bytes"] = result.written_bytes.count;
  json["depth"] = setup.pace.depth;
  json["seconds"] = to_seconds(result.elapsed);
  json["iops"] = per_second(all.count(), result);
  json["bytes_per_second"] = per_second((result.read_bytes + result.written_bytes).count, result);
  json["latency_us"] = latency_json(all);
  json["read_latency_us"] = latency_json(result.reads);
  json["write_latency_us"] = latency_json(result.writes);
  json["max_lag_seconds"] = result.max_lag ? ReplayJson(to_seconds(*result.max_lag)) : ReplayJson();
  json["verified_bytes"] = result.verified ? ReplayJson(result.verified->count) : ReplayJson();
  add_cache_json(json, setup, outcome);
  json.update(disk_json(outcome.disk));
  json["trace"] = trace_json(trace);
  if (outcome.wear) json["nvme"] = wear_json(*outcome.wear);
  return json.dump(2, ' ', false, ReplayJson::error_handler_t::replace) + "\n";
}

}  // namespace tenure
