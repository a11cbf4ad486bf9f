#include "replay/sim/sweep.h"

#include <fmt/core.h>

#include <algorithm>
#include <exception>
#include <thread>

#include "base/log.h"
#include "config/values.h"
#include "io/loop_threads.h"
#include "replay/progress_bar.h"
#include "replay/sim/engine_sim.h"

namespace tenure {
namespace {

constexpr size_t kMaxSweepCases = 10'000;
constexpr double kSecondsInDay = 86'400;
// The bound holds the trace's future in memory, which a run of live policies does not otherwise
// need. Beyond these it runs only on request.
constexpr uint64_t kCheapBoundAccesses = uint64_t{1} << 24U;
constexpr Bytes kCheapBoundSize = 4_GiB;

struct SimJob {
  const Simulator* simulator;
  SimRow row;
};

const Simulator& simulator_named(const std::string& name,
                                 const std::vector<Simulator>& simulators) {
  std::vector<std::string_view> names;
  names.reserve(simulators.size());
  for (const Simulator& simulator : simulators) names.push_back(simulator.name);
  return simulators.at(parse_choice(name, names, "policy"));
}

PolicyParameters parameters_for(const Simulator& simulator, PolicyParameters parameters) {
  std::erase_if(parameters, [&](const auto& parameter) {
    return !simulator.takes || !simulator.takes(parameter.first);
  });
  return parameters;
}

SimJob make_job(const Simulator& simulator, SimCase sim_case, Bytes size, BudgetSpec budget) {
  sim_case.policy = simulator.name;
  sim_case.cache_size = size;
  sim_case.budget = budget;
  sim_case.parameters = parameters_for(simulator, std::move(sim_case.parameters));
  if (simulator.kind == Simulator::Kind::kLive) {
    plan_for(sim_case);  // Refuse before any work.
  } else {
    sim_case.shards = 1;
  }
  return {&simulator, {.sim_case = std::move(sim_case), .kind = simulator.kind}};
}

void check_budgets(const Sweep& sweep, const TraceSummary& trace) {
  for (const BudgetSpec& budget : sweep.budgets) {
    const bool needs_time = budget.kind == BudgetSpec::Kind::kDriveWritesPerDay ||
                            budget.kind == BudgetSpec::Kind::kBytesPerSecond;
    if (needs_time && !trace.duration) {
      throw UsageError(fmt::format(
          "--write-budget {} needs timestamps, and {} has none: give a share of the traffic, such "
          "as 30%",
          format_budget(budget), trace.name));
    }
  }
}

std::vector<SimJob> plan_jobs(const Sweep& sweep, const std::vector<Simulator>& simulators) {
  if (sweep.sizes.size() * sweep.policies.size() * sweep.budgets.size() > kMaxSweepCases) {
    throw UsageError(fmt::format("a sweep is limited to {} cases", kMaxSweepCases));
  }
  const std::vector<BudgetSpec> no_budget(1);
  std::vector<SimJob> jobs;
  for (const Bytes size : sweep.sizes) {
    for (const std::string& name : sweep.policies) {
      const Simulator& simulator = simulator_named(name, simulators);
      if (!simulator.obeys_budget && sweep.budgets != no_budget && size == sweep.sizes.front()) {
        log_warning("{} takes no write budget, and runs without one", simulator.name);
      }
      if (simulator.kind != Simulator::Kind::kLive && sweep.common.shards > 1 &&
          size == sweep.sizes.front()) {
        log_warning("{} has no shards, and runs as one cache of the whole size", simulator.name);
      }
      for (const BudgetSpec& budget : simulator.obeys_budget ? sweep.budgets : no_budget) {
        jobs.push_back(make_job(simulator, sweep.common, size, budget));
      }
    }
  }
  return jobs;
}

bool is_bound(const SimRow& row) {
  return row.sim_case.policy == kBoundPolicy && row.sim_case.budget == BudgetSpec{} &&
         row.sim_case.parameters.empty();
}

void add_bound_jobs(const Sweep& sweep, const TraceSummary& trace,
                    const std::vector<Simulator>& simulators, std::vector<SimJob>& jobs) {
  const auto bound = std::ranges::find(simulators, kBoundPolicy, &Simulator::name);
  if (bound == simulators.end() || sweep.bounds == Sweep::Bounds::kNever) return;
  SimCase plain = sweep.common;
  plain.parameters.clear();
  bool skipped = false;
  for (const Bytes size : sweep.sizes) {
    const auto has_it = [&](const SimJob& job) {
      return is_bound(job.row) && job.row.sim_case.cache_size == size;
    };
    if (trace.block_reads == 0 || std::ranges::any_of(jobs, has_it)) continue;
    if (sweep.bounds == Sweep::Bounds::kAlways ||
        (trace.block_reads + trace.block_writes <= kCheapBoundAccesses &&
         size <= kCheapBoundSize)) {
      jobs.push_back(make_job(*bound, plain, size, {}));
    } else {
      skipped = true;
    }
  }
  if (skipped) log_info("leaving out WFUE, to save memory at this scale; --wfue on computes it");
}

void run_jobs(const Trace& trace, std::vector<SimJob>& jobs, unsigned threads) {
  std::vector<Progress> progress(jobs.size());
  std::vector<std::exception_ptr> errors(jobs.size());
  std::atomic<size_t> next = 0;
  const auto work = [&] {
    for (size_t i = next++; i < jobs.size(); i = next++) {
      try {
        jobs[i].row.result = jobs[i].simulator->run(trace, jobs[i].row.sim_case, progress[i]);
        progress[i].set(1, 1);
      } catch (...) {
        errors[i] = std::current_exception();
        next = jobs.size();
      }
    }
  };
  {
    const ProgressBar bar("Simulating", [&] {
      double sum = 0;
      for (const Progress& job : progress) sum += job.share();
      return sum / static_cast<double>(progress.size());
    });
    std::vector<std::jthread> helpers;
    while (helpers.size() + 1 < std::min<size_t>(threads, jobs.size())) helpers.emplace_back(work);
    work();
  }
  for (const std::exception_ptr& error : errors) {
    if (error) std::rethrow_exception(error);
  }
}

std::optional<double> quotient(double dividend, double divisor) {
  return divisor > 0 ? std::optional(dividend / divisor) : std::nullopt;
}

void derive_figures(SimRow& row, const TraceSummary& trace, const Endurance& endurance) {
  const SimResult& result = row.result;
  const auto written = static_cast<double>(result.flash_written().count);
  const Bytes flash_hits = blocks_to_bytes(result.block_read_hits - result.dram_hits);
  row.read_hit_ratio =
      quotient(static_cast<double>(result.block_read_hits), static_cast<double>(trace.block_reads));
  if (result.disk) row.disk_time_saved = result.disk->time().share_saved();
  row.fue = quotient(static_cast<double>(flash_hits.count), written);
  if (!trace.duration) return;
  const double days = to_seconds(*trace.duration) / kSecondsInDay;
  const double capacity_days = static_cast<double>(result.cache_size.count) * days;
  const Bytes erased = row.sim_case.container_size * result.erasures;
  row.epbpd = quotient(static_cast<double>(erased.count), capacity_days);
  row.dwpd = quotient(written, capacity_days);
  row.life_years = quotient(endurance.bytes_for(result.cache_size) * days / 365, written);
}

std::optional<double> weighted_fue(const SimResult& result, const SimResult& bound, double alpha) {
  if (bound.block_read_hits == 0 || bound.erasures == 0) return std::nullopt;
  const double hits =
      static_cast<double>(result.block_read_hits) / static_cast<double>(bound.block_read_hits);
  const double erasures =
      static_cast<double>(result.erasures) / static_cast<double>(bound.erasures);
  return alpha * hits + (1 - alpha) * (1 - erasures);
}

}  // namespace

double Endurance::bytes_for(Bytes cache_size) const {
  if (total_bytes) return static_cast<double>(total_bytes->count);
  return drive_writes_per_day * static_cast<double>(cache_size.count) * 365 * kWarrantyYears;
}

void check_policies(const Sweep& sweep, const std::vector<Simulator>& simulators) {
  PolicyParameters unclaimed = sweep.common.parameters;
  for (const std::string& name : sweep.policies) {
    const Simulator& simulator = simulator_named(name, simulators);
    const PolicyParameters taken = parameters_for(simulator, sweep.common.parameters);
    if (simulator.kind == Simulator::Kind::kLive) online_policy(simulator.name, taken);
    for (const auto& [key, value] : taken) unclaimed.erase(key);
  }
  if (unclaimed.empty()) return;
  const std::string& key = unclaimed.begin()->first;
  for (const Simulator& simulator : simulators) {
    if (simulator.takes && simulator.takes(key)) {
      throw UsageError(fmt::format("--policy-param {} is for none of the policies given", key));
    }
  }
  const std::vector<std::string> keys = policy_parameter_names();
  const std::vector<std::string_view> names(keys.begin(), keys.end());
  throw UsageError(fmt::format(
      "--policy-param {} is not known{}", key,
      names.empty() ? "" : fmt::format("; the nearest key is {}", nearest(key, names))));
}

SweepResult run_sweep(const Trace& trace, const Sweep& sweep,
                      const std::vector<Simulator>& simulators) {
  check_policies(sweep, simulators);
  check_budgets(sweep, trace.summary());
  std::vector<SimJob> jobs = plan_jobs(sweep, simulators);
  const size_t asked = jobs.size();
  add_bound_jobs(sweep, trace.summary(), simulators, jobs);
  run_jobs(trace, jobs, sweep.jobs != 0 ? sweep.jobs : usable_cores());

  SweepResult outcome;
  for (size_t i = 0; i < jobs.size(); ++i) {
    derive_figures(jobs[i].row, trace.summary(), sweep.endurance);
    if (i < asked) outcome.rows.push_back(jobs[i].row);
    if (is_bound(jobs[i].row)) outcome.bounds.push_back(jobs[i].row);
  }
  for (SimRow& row : outcome.rows) {
    for (const SimRow& bound : outcome.bounds) {
      if (bound.sim_case.cache_size != row.sim_case.cache_size) continue;
      row.wfue = weighted_fue(row.result, bound.result, sweep.wfue_alpha);
    }
  }
  return outcome;
}

}  // namespace tenure
