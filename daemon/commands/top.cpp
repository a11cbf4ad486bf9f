#include <fmt/format.h>
#include <unistd.h>

#include <algorithm>
#include <cstdio>
#include <map>
#include <thread>

#include "base/log.h"
#include "base/text.h"
#include "config/values.h"
#include "daemon/commands/commands.h"
#include "daemon/commands/running_caches.h"
#include "daemon/commands/settings_flags.h"
#include "daemon/commands/table.h"
#include "daemon/host/run_directory.h"

namespace tenure {
namespace {

using Reading = nlohmann::ordered_json;
using Readings = std::map<std::string, Reading>;  ///< By socket.

/// How the counts of one object of `status` have grown between two readings.
struct Growth {
  [[nodiscard]] double of(const char* count) const {
    return std::max(0.0, after.value(count, 0.0) - before.value(count, 0.0));
  }
  [[nodiscard]] double rate(const char* count) const { return of(count) / seconds; }
  /// Null if the second did not grow.
  [[nodiscard]] Reading ratio(const char* count, const char* per) const {
    return of(per) > 0 ? Reading(of(count) / of(per)) : Reading();
  }

  const Reading& before;
  const Reading& after;
  double seconds = 0;
};

Reading volume_rates(const Growth& grown) {
  const Reading share = grown.ratio("accrued_disk_seconds", "accrued_bare_disk_seconds");
  return {{"name", grown.after.at("name")},
          {"state", grown.after.at("state")},
          {"reads_per_second", grown.rate("reads")},
          {"writes_per_second", grown.rate("writes")},
          {"read_bytes_per_second", grown.rate("read_bytes")},
          {"written_bytes_per_second", grown.rate("written_bytes")},
          {"read_hit_ratio", grown.ratio("block_read_hits", "block_reads")},
          {"disk_time_saved", share.is_null() ? share : Reading(1 - share.get<double>())},
          {"latency_seconds", grown.ratio("request_seconds", "requests")},
          {"dirty_bytes", grown.after.at("dirty_bytes")},
          {"flash_bytes_per_second", grown.rate("stored_bytes")}};
}

Reading cache_rates(const Growth& grown) {
  const Reading& budget = grown.after.at("budget");
  const Reading& earlier = grown.before.at("budget");
  Reading cache = {{"cache", grown.after.at("cache")},
                   {"cache_id", grown.after.at("cache_id")},
                   {"state", grown.after.at("state")},
                   {"seconds", grown.seconds},
                   {"flash_bytes_per_second", grown.rate("flash_bytes_written")},
                   {"budget_bytes_per_second", nullptr},
                   {"balance_bytes", budget.is_null() ? budget : budget.at("balance_bytes")},
                   {"volumes", Reading::array()}};
  if (!budget.is_null() && !earlier.is_null())
    cache["budget_bytes_per_second"] = Growth{earlier, budget, grown.seconds}.rate("earned_bytes");
  for (const Reading& volume : grown.after.at("volumes")) {
    for (const Reading& before : grown.before.at("volumes")) {
      if (before.at("name") == volume.at("name"))
        cache["volumes"].push_back(volume_rates({before, volume, grown.seconds}));
    }
  }
  return cache;
}

Reading all_rates(const Readings& before, const Readings& after) {
  Reading caches = Reading::array();
  for (const auto& [socket, now] : after) {
    const auto then = before.find(socket);
    if (then == before.end() || then->second.at("pid") != now.at("pid")) continue;
    const double seconds = Growth{then->second, now}.of("uptime_seconds");
    if (seconds > 0) caches.push_back(cache_rates({then->second, now, seconds}));
  }
  return {{"caches", caches}};
}

std::string shown_size(const Reading& bytes) {
  return format_bytes({static_cast<uint64_t>(std::max(0.0, bytes.get<double>()))});
}

std::string shown_figure(const Reading& value, double scale, int decimals,
                         std::string_view unit = "") {
  return value.is_null() ? "-"
                         : fmt::format("{:.{}f}{}", value.get<double>() * scale, decimals, unit);
}

std::string screen_for(const Reading& cache) {
  const Reading& budget = cache.at("budget_bytes_per_second");
  const std::string against =
      budget.is_null() ? "no budget"
                       : fmt::format("a budget of {}/s, with {} in hand", shown_size(budget),
                                     shown_size(cache.at("balance_bytes")));
  Table table({"VOLUME", "READS/S", "WRITES/S", "READ/S", "WRITTEN/S", "HITS", "DISK SAVED",
               "LATENCY", "DIRTY", "FLASH/S"});
  for (const Reading& volume : cache.at("volumes")) {
    table.add({volume.at("name"), shown_figure(volume.at("reads_per_second"), 1, 0),
               shown_figure(volume.at("writes_per_second"), 1, 0),
               shown_size(volume.at("read_bytes_per_second")),
               shown_size(volume.at("written_bytes_per_second")),
               shown_figure(volume.at("read_hit_ratio"), 100, 1, "%"),
               shown_figure(volume.at("disk_time_saved"), 100, 1, "%"),
               shown_figure(volume.at("latency_seconds"), 1000, 2, " ms"),
               shown_size(volume.at("dirty_bytes")),
               shown_size(volume.at("flash_bytes_per_second"))});
  }
  return fmt::format("{} is {}; flash writes {}/s against {}\n{}\n",
                     cache.at("cache").get<std::string>(), cache.at("state").get<std::string>(),
                     shown_size(cache.at("flash_bytes_per_second")), against, table.text());
}

/// Of one daemon, or with no socket of all that answer.
Readings take_readings(const std::string& only) {
  Readings readings;
  if (!only.empty()) readings[only] = status_of(only);
  for (const std::string& socket : only.empty() ? daemon_sockets() : std::vector<std::string>()) {
    try {
      readings[socket] = status_of(socket);
    } catch (const Failure& failure) {
      log_warning("{}: {}", socket, failure.what());
    }
  }
  return readings;
}

int run_top(const Arguments& arguments) {
  const Settings settings = read_settings(arguments, {"control"});
  const Duration interval =
      arguments.parsed("--interval", parse_duration).value_or(std::chrono::seconds(1));
  if (interval < std::chrono::milliseconds(100))
    throw UsageError("--interval must be 100ms or more");
  const uint64_t count = arguments.parsed("--count", parse_count).value_or(UINT64_MAX);
  const std::string only = settings.caches.empty() ? settings.control : control_socket(settings);
  Readings before = take_readings(only);
  if (before.empty() && !daemon_sockets().empty())
    throw Failure("no running daemon answers; see its log");
  if (before.empty()) throw Failure("this user runs no cache; give --control for another's");
  for (uint64_t shown = 0; shown < count; ++shown) {
    std::this_thread::sleep_for(interval);
    Readings after = take_readings(only);
    const Reading rates = all_rates(before, after);
    if (arguments.has("--json")) {
      fmt::print("{}\n", rates.dump());
    } else {
      if (::isatty(STDOUT_FILENO) == 1) fmt::print("\033[H\033[J");
      if (after.empty()) fmt::print("No cache is running.\n");
      for (const Reading& cache : rates.at("caches")) fmt::print("{}", screen_for(cache));
    }
    if (std::fflush(stdout) != 0) break;
    before = std::move(after);
  }
  return kExitSuccess;
}

}  // namespace

Command top_command() {
  return {
      "top", "Show each volume's requests, hits, latency and flash writes as they happen",
      settings_flags({"control"}, {{"--interval", "DURATION", "Time between screens (default: 1s)"},
                                   {"--count", "N", "End after this many (default: at Ctrl-C)"},
                                   json_flag()}),
      "Without --control it shows every running cache. With --json each screen is one line.\n\n"
      "Example:\n  tenure top --interval 5s",
      run_top};
}

}  // namespace tenure
