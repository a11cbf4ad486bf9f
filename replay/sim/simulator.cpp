#include "replay/sim/simulator.h"

#include <fmt/core.h>

#include <algorithm>

#include "base/text.h"
#include "ftl/cache.h"
#include "io/null_device.h"
#include "replay/installed_memory.h"
#include "replay/offline/modelled_ssd.h"
#include "replay/offline/simulators.h"
#include "replay/sim/engine_sim.h"

namespace tenure {
namespace {

void require_memory_for(const SimCase& sim_case, const CachePlan& plan,
                        const PolicyRecipe& policy) {
  // Without the DRAM tier, which holds no data in a simulation.
  const Bytes needed = Cache::memory_needed(plan, {.policy = policy});
  const Bytes installed = installed_memory();
  if (needed <= installed) return;
  throw UsageError(
      fmt::format("simulating {} with a cache of {} takes {} of memory, and this machine has {}",
                  sim_case.policy, format_bytes(sim_case.cache_size), format_bytes(needed),
                  format_bytes(installed)));
}

SimResult run_live(const Trace& trace, const SimCase& sim_case, Progress& progress) {
  const CachePlan plan = plan_for(sim_case);
  PolicyRecipe policy = online_policy(sim_case.policy, sim_case.parameters);
  require_memory_for(sim_case, plan, policy);
  if (sim_case.model_ssd) {
    ModelledSsd drive(plan.device_size(0), sim_case);
    SimResult result = simulate_engine(trace, sim_case, std::move(policy), drive, progress);
    add_drive_figures(drive.model(), result);
    return result;
  }
  NullDevice flash("flash", plan.device_size(0));
  return simulate_engine(trace, sim_case, std::move(policy), flash, progress);
}

}  // namespace

std::vector<Simulator> all_simulators() {
  std::vector<Simulator> simulators;
  for (const std::string& name : online_policy_names()) {
    const auto takes = [name](const std::string& key) {
      return key.starts_with(name + ".") && std::ranges::count(policy_parameter_names(), key) > 0;
    };
    simulators.push_back({name, Simulator::Kind::kLive, run_live, takes, true});
  }
  std::ranges::move(offline_simulators(), std::back_inserter(simulators));
  return simulators;
}

}  // namespace tenure
