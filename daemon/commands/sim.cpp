#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <filesystem>
#include <fstream>

#include "config/values.h"
#include "daemon/commands/commands.h"
#include "daemon/commands/output_file.h"
#include "daemon/commands/trace_flags.h"
#include "io/open_device.h"
#include "replay/report/report.h"
#include "replay/sim/output.h"
#include "replay/sim/sweep.h"

namespace tenure {
namespace {

constexpr uint64_t kMaxSimJobs = 1024;

Endurance parse_endurance(std::string_view text) {
  const std::string plain = normalized(text);
  Endurance endurance;
  if (plain.ends_with("dwpd")) {
    endurance.drive_writes_per_day = parse_budget(plain).amount;
  } else {
    endurance.total_bytes =
        parse_size(plain.ends_with("bw") ? plain.substr(0, plain.size() - 1) : plain);
  }
  if (endurance.bytes_for(1_MiB) < 1e3) throw UsageError("write it like 3dwpd or 600TB");
  return endurance;
}

Sweep::Bounds parse_wfue(std::string_view text) {
  constexpr std::array<std::string_view, 3> kChoices = {"auto", "on", "off"};
  return static_cast<Sweep::Bounds>(parse_choice(text, kChoices, "choice"));
}

unsigned parse_jobs(std::string_view text) {
  return static_cast<unsigned>(parse_count_up_to(text, kMaxSimJobs));
}

DiskCost parse_simulated_cost(std::string_view text) {
  const std::optional<DiskCost> cost = parse_disk_cost(text);
  if (!cost) throw UsageError("a simulation has no disk to learn from; write it like 8ms,150MB/s");
  return *cost;
}

Sweep sweep_from(const Arguments& arguments) {
  Sweep sweep;
  sweep.policies = parse_list(arguments, "--policy", normalized);
  if (sweep.policies.empty()) sweep.policies = {kDefaultPolicy};
  if (arguments.has("--write-budget")) {
    sweep.budgets = parse_list(arguments, "--write-budget", parse_budget);
  }
  sweep.common = cache_settings_from(arguments);
  sweep.common.disk_cost =
      arguments.parsed("--disk-cost", parse_simulated_cost).value_or(DiskCost());
  sweep.common.model_ssd = arguments.has("--model-ssd");
  sweep.common.over_provisioning =
      arguments.parsed("--over-provisioning", parse_share).value_or(sweep.common.over_provisioning);
  sweep.bounds = arguments.parsed("--wfue", parse_wfue).value_or(sweep.bounds);
  sweep.wfue_alpha = arguments.parsed("--wfue-alpha", parse_share).value_or(sweep.wfue_alpha);
  sweep.endurance = arguments.parsed("--endurance", parse_endurance).value_or(sweep.endurance);
  sweep.jobs = arguments.parsed("--jobs", parse_jobs).value_or(0);
  return sweep;
}

/// Refuses now what would otherwise fail, or do harm, after a long sweep.
void check_report_path(const std::filesystem::path& path, const std::string& trace) {
  std::error_code ignored;
  if (same_device(path, trace)) throw UsageError("--report names the trace itself");
  if (std::filesystem::is_directory(path, ignored) ||
      std::filesystem::is_block_file(path, ignored)) {
    throw UsageError(fmt::format("--report {}: name a file, such as report.html", path.string()));
  }
  const std::filesystem::path folder = std::filesystem::absolute(path, ignored).parent_path();
  if (!std::filesystem::is_directory(folder, ignored)) {
    throw Failure(fmt::format("--report {}: its folder does not exist", path.string()));
  }
  refuse_storage_as_output(path, "--report");
}

void write_report(const std::string& path, const ReportData& data) {
  const std::string text =
      normalized(path).ends_with(".svg") ? report_wear_chart(data) : report_page(data);
  refuse_storage_as_output(path, "--report");  // Again, as the sweep may have taken hours.
  std::ofstream file(path, std::ios::binary);
  file << text;
  file.close();
  if (!file) Status::from_errno(errno, "cannot write " + path).or_throw();
}

int run_sim(const Arguments& arguments) {
  if (arguments.has("--json") && arguments.has("--csv")) {
    throw UsageError("give --json or --csv, not both");
  }
  Sweep sweep = sweep_from(arguments);
  const std::vector<CacheSize> sizes = parse_list(arguments, "--cache-size", parse_cache_size);
  check_policies(sweep, all_simulators());
  const std::optional<std::string> report = arguments.find("--report");
  if (report) check_report_path(*report, arguments.text("TRACE"));

  const Trace trace = trace_from(arguments);
  for (const CacheSize& size : sizes) sweep.sizes.push_back(size.for_trace(trace));
  const SweepResult result = run_sweep(trace, sweep);
  const auto render = arguments.has("--json")  ? sim_json
                      : arguments.has("--csv") ? sim_csv
                                               : sim_table;
  print_results(render(trace.summary(), result.rows));
  if (report) write_report(*report, gather_report(trace, sweep, result));
  return kExitSuccess;
}

std::string policy_help() {
  std::vector<std::string> names;
  for (const Simulator& simulator : all_simulators()) names.push_back(simulator.name);
  return fmt::format("Policies to compare (default {}): {}", kDefaultPolicy,
                     fmt::join(names, ", "));
}

}  // namespace

Command sim_command() {
  std::vector<Flag> flags = with_cache_flags({
      {"--cache-size", "SIZES", "Sizes or shares of the working set, such as 40MiB,10%", true,
       true},
      {"--policy", "NAMES", policy_help(), false, true},
      {"--write-budget", "BUDGETS", "Budgets to compare, such as unlimited,30%,1.5dwpd", false,
       true},
  });
  flags.insert(
      flags.end(),
      {{"--disk-cost", "LATENCY,RATE", "What a request costs the disk (default 8ms,150MB/s)"},
       {"--model-ssd", "", "Run live policies on a modelled page-mapped SSD, and count its GC"},
       {"--over-provisioning", "SHARE", "A modelled SSD's spare capacity (default 7%)"},
       {"--endurance", "RATING", "The SSD's rating for projected life: 1dwpd (default) or 600TB"},
       {"--wfue", "WHEN", "Also run min+, to compute WFUE: auto (default), on or off"},
       {"--wfue-alpha", "SHARE", "The weight of hits against erasures in WFUE (default 0.5)"},
       {"--jobs", "N", "Cases to run at once (default: one on each core)"},
       {"--report", "FILE",
        "Also write an HTML report; for FILE.svg, its chart of disk time against wear"},
       json_flag(),
       {"--csv", "", "Print CSV"}});
  return {.name = "sim",
          .summary = "Predict disk time, hits and flash wear for a trace, with no devices",
          .flags = with_trace_flags(flags),
          .footer =
              "Examples:\n"
              "  tenure sim disk.blkparse --cache-size 10% --policy tenure,lru,min+\n"
              "  tenure sim zipf:size=2GiB,writes=30% --cache-size 5%,10%,20% --report report.html",
          .run = run_sim};
}

}  // namespace tenure
