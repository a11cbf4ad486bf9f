#include "replay/offline/tier_study.h"

#include <fmt/core.h>

#include <unordered_map>

#include "base/random.h"
#include "base/result.h"
#include "policies/offline/tier_costs.h"

namespace tenure {
namespace {

constexpr uint64_t kMaxObjectRequests = 100'000'000;
constexpr uint64_t kResetPeriodInObjects = 16;

struct ObjectExtentHash {
  size_t operator()(const Extent& extent) const {
    return mix64(extent.offset.value ^ mix64(extent.length.count));
  }
};

struct TierRun {
  std::string policy;
  TierOptions options;
  TierUsage usage;
};

std::optional<double> tier_share(const TierUsage& usage, Tier tier, uint64_t TierTraffic::* count) {
  uint64_t all = 0;
  for (const TierTraffic& traffic : usage) all += traffic.*count;
  return ratio_of(static_cast<double>(usage[raw(tier)].*count), static_cast<double>(all));
}

std::optional<double> mean_request_bytes(const TierTraffic& traffic) {
  return ratio_of(static_cast<double>((traffic.read_bytes + traffic.written_bytes).count),
                  static_cast<double>(traffic.reads + traffic.writes));
}

StudyRow placement_row(const TierRun& run) {
  StudyRow row = {{"policy", run.policy}, {"h", run.options.h}};
  constexpr std::array<const char*, 3> kTierNames = {"dram", "nvm", "disk"};
  for (const auto& [kind, count] :
       {std::pair("read", &TierTraffic::reads), std::pair("write", &TierTraffic::writes)}) {
    for (const Tier tier : {Tier::kDram, Tier::kNvm, Tier::kDisk}) {
      row.push_back({fmt::format("{}_{}_share", kTierNames.at(raw(tier)), kind),
                     tier_share(run.usage, tier, count)});
    }
  }
  return row;
}

StudyRow tier_cost_row(const TierRun& run, std::optional<Duration> duration) {
  const TierCosts costs = model_tier_costs(run.usage, run.options.dram, run.options.nvm, duration);
  const TierTraffic& nvm = run.usage[raw(Tier::kNvm)];
  return {{"policy", run.policy},
          {"h", run.options.h},
          {"dram_mean_bytes", mean_request_bytes(run.usage[raw(Tier::kDram)])},
          {"nvm_mean_bytes", mean_request_bytes(nvm)},
          {"nvm_bytes_written", (nvm.written_bytes + nvm.moved_in).count},
          {"nvm_dwpd", costs.nvm_writes_per_day},
          {"access_seconds", costs.access_seconds},
          {"watts", costs.watts},
          {"cost_over_dram", costs.cost_ratio}};
}

}  // namespace

ObjectSequence read_objects(const Trace& trace) {
  if (trace.summary().requests > kMaxObjectRequests) {
    throw Failure(fmt::format("{} has more than the limit of {} requests. Use a part of it",
                              trace.summary().name, kMaxObjectRequests));
  }
  ObjectSequence objects;
  std::unordered_map<Extent, uint32_t, ObjectExtentHash> numbers;
  const std::unique_ptr<TraceSource> source = trace.read();
  for (TraceRequest request; source->next(request);) {
    if (!request.moves_data()) continue;
    const auto [entry, added] = numbers.try_emplace(request.extent, objects.sizes.size());
    if (added) objects.sizes.push_back(request.extent.length);
    objects.requests.push_back({.object = entry->second, .write = request.op == TraceOp::kWrite});
  }
  return objects;
}

Study study_tiers(const TraceSummary& trace, const ObjectSequence& objects,
                  const TierQuestion& question) {
  const uint64_t reset =
      question.reset_requests.value_or(kResetPeriodInObjects * objects.sizes.size());
  std::vector<TierRun> runs;
  const auto add = [&](const char* policy, auto run, Bytes dram, Bytes nvm, double h) {
    const TierOptions options{.dram = dram, .nvm = nvm, .h = h, .reset_requests = reset};
    runs.push_back({.policy = policy, .options = options, .usage = run(objects, options)});
  };
  for (const double h : question.exponents) {
    add("online", run_hgreedy_online, question.dram, question.nvm, h);
    add("offline", run_hgreedy_offline, question.dram, question.nvm, h);
  }
  add("dram-only", run_hgreedy_online, question.dram + question.nvm, 0_B, 0);
  add("nvm-only", run_hgreedy_online, 0_B, question.dram + question.nvm, 0);

  StudyTable placement{.name = "placement"};
  StudyTable costs{.name = "costs"};
  for (const TierRun& run : runs) {
    placement.rows.push_back(placement_row(run));
    costs.rows.push_back(tier_cost_row(run, trace.duration));
  }
  return {
      .settings = {{"trace", trace.name},
                   {"requests", trace.requests},
                   {"objects", uint64_t{objects.sizes.size()}},
                   {"dram_bytes", question.dram.count},
                   {"nvm_bytes", question.nvm.count},
                   {"reset_requests", reset}},
      .tables = {std::move(placement), std::move(costs)},
      .note = "Time, power and cost are modelled, for DDR4 and Optane, and leave out the disk."};
}

}  // namespace tenure
