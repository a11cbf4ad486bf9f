#include "replay/offline/retention_study.h"

#include <algorithm>
#include <cmath>
#include <map>

#include "base/result.h"
#include "policies/offline/poisson_cache.h"
#include "policies/retention_solver.h"
#include "replay/offline/block_accesses.h"
#include "replay/offline/damage_study.h"

namespace tenure {
namespace {

constexpr size_t kListedRates = 12;

/// Files of equal rate share a retention. The highest rate comes first.
std::vector<RateClass> group_rates(std::span<const double> rates) {
  std::map<double, double, std::greater<>> files;
  for (const double rate : rates) ++files[rate];
  std::vector<RateClass> classes;
  classes.reserve(files.size());
  for (const auto& [rate, count] : files) classes.push_back({.rate = rate, .files = count});
  return classes;
}

std::vector<double> retention_by_file(std::span<const RateClass> classes,
                                      const RetentionPlan& plan) {
  std::vector<double> retention;
  for (size_t index = 0; index < classes.size(); ++index) {
    retention.insert(retention.end(), static_cast<size_t>(classes[index].files),
                     plan.mean_retention[index]);
  }
  return retention;
}

void add_simulated_rows(const PoissonCache& cache, const RetentionQuestion& question, double delta,
                        std::span<const double> retention, std::vector<StudyRow>& rows) {
  using Figure = std::optional<double>;
  const PoissonCache::Outcome dare = cache.run_dare(retention);
  const auto add = [&](const std::string& policy, Figure fixed, Figure miss_ratio, Figure damage) {
    rows.push_back({{"delta", delta},
                    {"policy", policy},
                    {"fixed_retention", fixed},
                    {"miss_ratio", miss_ratio},
                    {"damage", damage},
                    {"damage_over_dare", damage ? ratio_of(*damage, dare.damage) : Figure()}});
  };
  add("dare-delta", {}, dare.miss_ratio, dare.damage);
  for (const UnitPolicy policy : kClassicPolicies) {
    // A cache without a limit evicts nothing, so the three are one.
    const std::string name = question.capacity ? classic_name(policy) : "fixed";
    if (const Figure fixed = cache.shortest_fixed(policy, dare.miss_ratio)) {
      const PoissonCache::Outcome outcome = cache.run_fixed(policy, *fixed);
      add(name, fixed, outcome.miss_ratio, outcome.damage);
    } else {
      add(name, {}, {}, {});
    }
    if (!question.capacity) break;
  }
}

/// A sample of the classes, evenly spaced on a logarithmic scale of rank.
StudyTable list_retentions(std::span<const RateClass> classes, const RetentionPlan& plan) {
  StudyTable table{.name = "retentions"};
  const size_t count = std::min(classes.size(), kListedRates);
  size_t index = 0;
  for (size_t row = 1; row <= count; ++row, ++index) {
    const double rank =
        std::pow(classes.size(), static_cast<double>(row - 1) /
                                     static_cast<double>(std::max<size_t>(count - 1, 1)));
    index = std::min(std::max(index, static_cast<size_t>(std::lround(rank)) - 1),
                     classes.size() - 1 - (count - row));
    table.rows.push_back({{"rate", classes[index].rate},
                          {"files", static_cast<uint64_t>(classes[index].files)},
                          {"mean_retention", plan.mean_retention[index]},
                          {"hit_probability", plan.hit_probability[index]}});
  }
  return table;
}

}  // namespace

Study study_retention(const RetentionQuestion& question) {
  std::vector<double> rates = question.rates;
  std::ranges::sort(rates, std::ranges::greater());
  const std::vector<RateClass> classes = group_rates(rates);
  const auto files = static_cast<uint32_t>(rates.size());
  std::optional<PoissonCache> cache;
  if (question.requests > 0) {
    cache.emplace(std::move(rates), question.damage, question.capacity.value_or(files),
                  question.requests, question.seed);
  }

  StudyTable curve{.name = "curve"};
  StudyTable simulated{.name = "simulated"};
  RetentionPlan plan;
  for (const double delta : question.deltas) {
    plan = solve_retentions(classes, question.damage, delta);
    double stored = 0;
    for (size_t index = 0; index < classes.size(); ++index) {
      stored += classes[index].files * plan.hit_probability[index];
    }
    curve.rows.push_back({{"delta", delta},
                          {"miss_ratio", plan.miss_ratio},
                          {"damage", plan.damage},
                          {"mean_files_cached", stored}});
    if (!cache) continue;
    add_simulated_rows(*cache, question, delta, retention_by_file(classes, plan), simulated.rows);
  }
  Study study{
      .settings = {{"files", uint64_t{files}},
                   damage_setting(question.damage),
                   {"capacity_files", std::optional<double>(question.capacity)},
                   {"simulated_requests", question.requests}},
      .tables = {std::move(curve), std::move(simulated)},
      .note = "Damage is modelled, and per request. Retentions are in the rates' unit of time."};
  if (question.deltas.size() == 1) study.tables.push_back(list_retentions(classes, plan));
  return study;
}

std::vector<double> block_read_rates(const Trace& trace) {
  const TraceSummary& summary = trace.summary();
  if (summary.reads == 0) throw Failure(summary.name + " has no reads to take rates from");
  std::vector<double> rates(count_model_blocks(trace));
  BlockNumbers numbers;
  Progress progress;
  for_each_block_access(trace, Mode::kWriteThrough, numbers, progress,
                        [&](uint32_t block, BlockOp op) {
                          if (op == BlockOp::kRead) ++rates[block];
                        });
  std::erase(rates, 0);
  const double time =
      summary.duration ? to_seconds(*summary.duration) : static_cast<double>(summary.requests);
  for (double& rate : rates) rate /= time;
  return rates;
}

}  // namespace tenure
