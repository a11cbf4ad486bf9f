#include "replay/offline/damage_study.h"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <map>

#include "base/result.h"
#include "policies/offline/dare_offline.h"
#include "policies/offline/poisson_cache.h"
#include "policies/retention_solver.h"
#include "replay/offline/block_accesses.h"

namespace tenure {
namespace {

constexpr std::array kClassicPolicies = {UnitPolicy::kLru, UnitPolicy::kFifo, UnitPolicy::kRandom};
constexpr size_t kListedRates = 12;

std::string classic_name(UnitPolicy policy) {
  return std::string(kUnitPolicyNames.at(raw(policy)));
}

StudyField damage_setting(const DamagePolynomial& damage) {
  return {"damage_coefficients", fmt::format("{}", fmt::join(damage.coefficients(), ","))};
}

void add_damage_rows(const BlockSequence& sequence, uint64_t reads, uint32_t capacity,
                     const DamagePolynomial& damage, std::vector<StudyRow>& rows) {
  const Belady belady(sequence, capacity);
  const Schedule farthest = belady.store_all();
  const double of_dare = total_damage(farthest, RetainUntil::kLastUse, sequence.size(), damage);
  const auto add = [&](const std::string& policy, const Schedule& stays, RetainUntil rule) {
    const double total = total_damage(stays, rule, sequence.size(), damage);
    const uint64_t misses = reads - total_hits(stays);
    rows.push_back(
        {{"policy", policy},
         {"cache_bytes", blocks_to_bytes(capacity).count},
         {"misses", misses},
         {"miss_ratio", ratio_of(static_cast<double>(misses), static_cast<double>(reads))},
         {"writes", uint64_t{stays.size()}},
         {"damage", total},
         {"damage_over_dare", ratio_of(total, of_dare)}});
  };
  add("dare", farthest, RetainUntil::kLastUse);
  add("fif", farthest, RetainUntil::kEviction);
  const Schedule bypassing = belady.read_around();
  add("dare*", bypassing, RetainUntil::kLastUse);
  add("fif*", bypassing, RetainUntil::kEviction);
  for (const UnitPolicy policy : kClassicPolicies) {
    add(classic_name(policy), classic_schedule(sequence, policy, capacity), RetainUntil::kEviction);
  }
}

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

Study study_damage(const Trace& trace, std::span<const Bytes> cache_sizes,
                   const DamagePolynomial& damage) {
  BlockNumbers numbers;
  Progress progress;
  const BlockSequence sequence = read_block_sequence(trace, Mode::kWriteThrough, numbers, progress);
  const uint64_t reads = trace.summary().block_reads;
  StudyTable table{.name = "results"};
  for (const Bytes size : cache_sizes) {
    add_damage_rows(sequence, reads, model_capacity(size), damage, table.rows);
  }
  return {
      .settings = {{"trace", trace.summary().name},
                   {"slots", uint64_t{sequence.size()}},
                   {"block_reads", reads},
                   damage_setting(damage)},
      .tables = {std::move(table)},
      .note = "Damage is modelled: the polynomial of each write's retention, in block accesses."};
}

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
