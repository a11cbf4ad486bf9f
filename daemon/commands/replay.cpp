#include <fmt/core.h>

#include <algorithm>

#include "config/values.h"
#include "daemon/commands/commands.h"
#include "daemon/commands/trace_flags.h"
#include "replay/live/cache_target.h"
#include "replay/live/fit.h"
#include "replay/live/output.h"

namespace tenure {
namespace {

/// Enough that a paced replay is rarely held up by it.
constexpr uint32_t kPacedDepth = 128;

std::vector<Flag> replay_cache_flags() {
  return with_cache_flags({
      {"--cache-size", "SIZE", "As for sim; creates the cache file (default: as it was formatted)"},
      {"--threads", "N", "Threads for the shards, and by default as many shards (default 1)"},
      {"--policy", "NAME", fmt::format("The cache's policy (default {})", kDefaultPolicy)},
      {"--write-budget", "BUDGET", "A limit on flash writes, such as 30% or 20MiB/s"},
  });
}

void choose_devices(const Arguments& arguments, ReplaySetup& setup) {
  const bool cached = arguments.has("--cache");
  if (arguments.has("--target") == cached || arguments.has("--backing") != cached) {
    throw UsageError("give either --target, or both --cache and --backing");
  }
  setup.disk = arguments.text(cached ? "--backing" : "--target");
  setup.cache = arguments.find("--cache");
  for (const Flag& flag : replay_cache_flags()) {
    if (!cached && arguments.has(flag.name)) {
      throw UsageError(flag.name + " is for a replay through --cache, not at a --target");
    }
  }
  if (cached) setup.settings = cache_settings_from(arguments);
  setup.settings.disk_cost =
      arguments.parsed("--disk-cost", parse_disk_cost).value_or(std::nullopt);
  if (!cached) return;
  setup.settings.policy = normalized(arguments.find("--policy").value_or(kDefaultPolicy));
  setup.settings.budget = arguments.parsed("--write-budget", parse_budget).value_or(BudgetSpec{});
  setup.container_size_given = arguments.has("--container-size");
  setup.threads = arguments.parsed("--threads", parse_shards).value_or(1);
  setup.shards_given = arguments.has("--shards") || arguments.has("--threads");
  if (!arguments.has("--shards")) setup.settings.shards = setup.threads;
  check_replay_policy(setup.settings);
}

uint32_t parse_depth(std::string_view text) {
  return static_cast<uint32_t>(parse_count_up_to(text, ReplayPace::kMaxDepth));
}

double parse_speed(std::string_view text) {
  const std::string plain = normalized(text);
  const double speed =
      parse_number(plain.ends_with('x') ? plain.substr(0, plain.size() - 1) : plain);
  if (speed < 0.01) throw UsageError("it must be at least 0.01; leave it out to go flat out");
  return speed;
}

ReplayPace pace_from(const Arguments& arguments, const TraceSummary& trace) {
  const auto parse_warm_up = [&](std::string_view text) {
    if (!normalized(text).ends_with('%')) return parse_count(text);
    return static_cast<uint64_t>(parse_share(text) * static_cast<double>(trace.requests));
  };
  ReplayPace pace{.speed = arguments.parsed("--speed", parse_speed),
                  .warm_up = arguments.parsed("--warm-up", parse_warm_up).value_or(0)};
  const uint64_t affordable = std::max<uint64_t>(1_GiB / trace.largest_request, 1);
  if (pace.speed) pace.depth = static_cast<uint32_t>(std::min<uint64_t>(kPacedDepth, affordable));
  pace.depth = arguments.parsed("--depth", parse_depth).value_or(pace.depth);
  return pace;
}

int run_replay_command(const Arguments& arguments) {
  ReplaySetup setup{.verify = arguments.has("--verify"),
                    .overwrite = arguments.has("--overwrite"),
                    .wrap = arguments.has("--wrap")};
  choose_devices(arguments, setup);
  const std::optional<CacheSize> size = arguments.parsed("--cache-size", parse_cache_size);

  Trace trace = trace_from(arguments);
  if (arguments.has("--reads-only")) trace = only_reads(trace);
  if (size) setup.settings.cache_size = size->for_trace(trace);
  setup.pace = pace_from(arguments, trace.summary());
  const ReplayOutcome outcome = run_replay(trace, setup);
  print_results(arguments.has("--json") ? replay_json(trace.summary(), setup, outcome)
                                        : replay_text(trace.summary(), setup, outcome));
  return kExitSuccess;
}

}  // namespace

Command replay_command() {
  std::vector<Flag> flags = {
      {"--target", "PATH|URI", "Send the requests straight to this file, device, export or image"},
      {"--cache", "PATH", "Send them through a cache on this file or device, which is erased"},
      {"--backing", "PATH|URI", "The disk behind that cache"},
      {"--disk-cost", "auto|LATENCY,RATE",
       "What a request costs the disk, such as 8ms,150MB/s (default auto)"},
      {"--depth", "N", "The most requests in flight (default 1, or 128 with --speed)"},
      {"--speed", "X", "Keep X times the trace's own pace (default: as fast as possible)"},
      {"--warm-up", "N|N%", "Leave the first requests out of the figures"},
      {"--verify", "", "Check every byte that is read"},
      {"--overwrite", "", "Allow writes to a block device, an NBD export or a file with data"},
      {"--reads-only", "", "Leave out the trace's writes, discards and flushes"},
      {"--wrap", "", "If the blocks that the trace touches do not fit the disk, wrap them around"},
      json_flag(),
  };
  std::ranges::move(replay_cache_flags(), std::back_inserter(flags));
  return {.name = "replay",
          .summary = "Replay a trace with real I/O, through a cache or at any disk",
          .flags = with_trace_flags(flags),
          .footer =
              "A missing --target or --backing file is created, sparse.\n\n"
              "Examples:\n"
              "  tenure replay vm.vscsi --cache ssd.img --cache-size 10% --backing disk.img "
              "--verify\n"
              "  tenure replay zipf:size=1GiB --target 'nbd+unix:///?socket=nbd.sock' --depth 32",
          .run = run_replay_command};
}

}  // namespace tenure
