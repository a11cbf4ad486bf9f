#include "replay/offline/insertions.h"

#include <algorithm>

#include "policies/write_budget.h"

namespace tenure {
namespace {

constexpr int kBudgetAttempts = 10;
constexpr double kBudgetCloseEnough = 0.99;

}  // namespace

std::optional<uint64_t> page_budget(const Trace& trace, const SimCase& sim_case) {
  WriteBudget budget(sim_case.budget, sim_case.cache_size);
  if (!budget.limited()) return std::nullopt;
  const TraceSummary& summary = trace.summary();
  budget.earn_for_time(
      summary.duration.value_or(Trace::kUntimedGap * static_cast<int64_t>(summary.requests)));
  budget.earn_for_blocks(summary.block_reads + summary.block_writes);
  return static_cast<uint64_t>(std::min(budget.earned() / kBlockSize, 0x1p62));
}

Schedule choose_insertions(const BlockSequence& sequence, uint32_t capacity, InsertionRule rule,
                           const std::function<uint64_t(const Schedule&)>& pages_written) {
  const Belady belady(sequence, capacity);
  Schedule all = with_hits(belady.read_around(), rule.least_hits);
  if (rule.least_hits > 1) all = with_hits(belady.only(all), rule.least_hits);
  if (!rule.page_budget) return all;
  uint64_t written = pages_written(all);
  if (written <= *rule.page_budget) return all;

  // Writes grow faster than insertions and not quite steadily, so this interpolates between a
  // count that fits and one that does not, and keeps the best that it has seen fit.
  struct Probe {
    double insertions;
    double written;
  };
  const auto budget = static_cast<double>(*rule.page_budget);
  Probe fits{0, 0};
  Probe exceeds{static_cast<double>(all.size()), static_cast<double>(written)};
  Schedule best;
  for (int attempt = 0; attempt < kBudgetAttempts && fits.written < kBudgetCloseEnough * budget;
       ++attempt) {
    const double share = (budget - fits.written) / (exceeds.written - fits.written);
    const double count =
        fits.insertions + std::clamp(share, 0.1, 0.9) * (exceeds.insertions - fits.insertions);
    Schedule trial =
        with_hits(belady.only(most_useful(all, static_cast<size_t>(count))), rule.least_hits);
    written = pages_written(trial);
    const bool within = written <= *rule.page_budget;
    (within ? fits : exceeds) = {count, static_cast<double>(written)};
    if (within && total_hits(trial) > total_hits(best)) best = std::move(trial);
  }
  return best;
}

}  // namespace tenure
