#include "policies/online/dare_planner.h"

#include <algorithm>
#include <bit>
#include <cmath>
#include <cstring>

#include "base/log.h"
#include "policies/retention_solver.h"

namespace tenure {
namespace {

constexpr uint32_t kReadsPerRound = 256;
constexpr double kHistoryStepsPerLap = 64;
/// Counts and estimates fade over this many laps.
constexpr double kRateMemory = 16;
constexpr double kMissMemory = 4;
constexpr double kTolerance = 0.02;
constexpr double kFirstRetention = 1.0 / 64;
constexpr double kLogMultiplierLimit = 80;

uint64_t rated_blocks(uint64_t slots) {
  return slots * 3 + std::min<uint64_t>(slots * 13, 1U << 20U);
}

size_t rate_class(uint32_t count) { return std::bit_width(count); }

}  // namespace

DarePlanner::DarePlanner(uint64_t slots, DareSettings settings)
    : settings_(std::move(settings)),
      laps_per_read_(1 / static_cast<double>(slots)),
      history_(rated_blocks(slots)) {
  for (size_t k = 0; k < kClasses; ++k) {
    estimates_[k].rate = std::ldexp(0.5, static_cast<int>(k)) / kRateMemory;
  }
  // Start where a block that is read once a lap is kept for a small part of one, since a retention
  // that is too long cannot be taken back.
  log_multiplier_ = std::log(settings_.damage.expected(kFirstRetention));
  solve();
}

uint64_t DarePlanner::memory(uint64_t slots) { return BlockHistory::memory(rated_blocks(slots)); }

const DarePlanner::Terms& DarePlanner::observe(const Access& access) {
  const auto step = static_cast<uint32_t>(static_cast<uint64_t>(now_ * kHistoryStepsPerLap));
  BlockHistory::Record record = history_.visit(access.key, step);
  if (const std::optional<uint32_t> forgotten = record.displaced_note()) {
    --estimates_[rate_class(*forgotten)].blocks;
  }
  if (!record.known()) ++estimates_[0].blocks;
  if (access.kind != Access::Kind::kRead) return terms_[rate_class(record.note())];

  RateEstimate& before = estimates_[rate_class(record.note())];
  --before.blocks;
  if (record.known()) ++before.reads;
  const double faded = record.note() / (1 + record.age() / (kHistoryStepsPerLap * kRateMemory));
  const uint32_t count =
      std::min(static_cast<uint32_t>(faded + random_.fraction()) + 1, BlockHistory::kNoteRange - 1);
  record.update(count);
  ++estimates_[rate_class(count)].blocks;

  now_ += laps_per_read_;
  if (!access.slot && !access.frame) ++round_misses_;
  if (++reads_ % kReadsPerRound == 0) {
    estimate_rates(kReadsPerRound * laps_per_read_);
    steer(kReadsPerRound * laps_per_read_);
    solve();
  }
  return terms_[rate_class(count)];
}

// Reads over time spent waiting, which counts the blocks that never return as well.
void DarePlanner::estimate_rates(double laps) {
  constexpr double kEnoughReads = 16;
  const double kept = std::exp(-laps / kRateMemory);
  for (RateEstimate& estimate : estimates_) {
    estimate.reads *= kept;
    estimate.waiting = estimate.waiting * kept + std::max(estimate.blocks, 0.0) * laps;
    if (estimate.waiting * estimate.rate + estimate.reads < kEnoughReads) continue;
    estimate.rate = (estimate.reads + 1) / (estimate.waiting + 1);
  }
}

// The multiplier follows the measured misses, not the model's: the model knows nothing of first
// reads, of evictions, or of blocks that outlast their retention in a container.
void DarePlanner::steer(double laps) {
  constexpr double kGain = 2;
  const double misses = std::exchange(round_misses_, 0);
  const double kept = std::exp(-laps / kMissMemory);
  recent_misses_ = recent_misses_ * kept + misses;
  recent_reads_ = recent_reads_ * kept + kReadsPerRound;

  // Make up for earlier misses, those of the cold start above all, but only a little at a time.
  const double lasting = std::exp(-laps / kRateMemory);
  lasting_excess_ = lasting_excess_ * lasting + misses - settings_.delta * kReadsPerRound;
  lasting_reads_ = lasting_reads_ * lasting + kReadsPerRound;
  const double arrears = std::clamp(lasting_excess_ / lasting_reads_, -kTolerance, kTolerance);
  const double excess = misses / kReadsPerRound - settings_.delta + arrears;

  // A new multiplier affects misses only once the cached blocks are replaced. The fewer there are,
  // the larger the step that is stable.
  const double turnovers =
      kReadsPerRound / std::max(static_cast<double>(cached_), 4.0 * kReadsPerRound);
  // Beyond this, no retention can grow, and a higher multiplier would only take long to undo.
  const bool at_limit = terms_[1].mean_retention >= kLongestMeanRetention;
  if (excess < 0 || !at_limit) log_multiplier_ += kGain * turnovers * excess;
  log_multiplier_ = std::clamp(log_multiplier_, -kLogMultiplierLimit, kLogMultiplierLimit);

  judge_feasibility(turnovers, at_limit || now_ - last_eviction_ < kMissMemory);
}

// The multiplier swings a little before it settles, so only a lasting shortfall counts.
void DarePlanner::judge_feasibility(double turnovers, bool cramped) {
  const double achieved = recent_misses_ / recent_reads_;
  const double patience = achieved > settings_.delta + 0.15 ? 4 : 24;
  const bool short_of_target = cramped && achieved > settings_.delta + 1.5 * kTolerance;
  shortfall_turnovers_ = short_of_target ? shortfall_turnovers_ + turnovers : 0;
  feasible_ = shortfall_turnovers_ < patience;
  if (!feasible_ && !std::exchange(warned_, true)) {
    log_warning(
        "policy dare cannot meet its miss target of {}: {:.3f} of block reads miss; raise "
        "dare.delta, the cache's size or the write budget",
        settings_.delta, achieved);
  }
}

void DarePlanner::solve() {
  const double multiplier = std::exp(log_multiplier_);
  for (size_t k = 0; k < kClasses; ++k) {
    const double rate = estimates_[k].rate;
    const double retention = std::min(retention_at_multiplier(settings_.damage, rate, multiplier),
                                      kLongestMeanRetention);
    // A miss costs one unit of delay and a write, whose damage the multiplier turns into delay.
    const double cost = 1 + settings_.damage.expected(retention) / multiplier;
    terms_[k] = {.mean_retention = retention, .value = static_cast<float>(rate * cost)};
  }
}

double DarePlanner::longest_mean_retention() const {
  return std::ranges::max(terms_, {}, &Terms::mean_retention).mean_retention;
}

std::vector<std::byte> DarePlanner::save() const {
  std::array<double, kClasses + 1> figures{};
  for (size_t k = 0; k < kClasses; ++k) figures[k] = std::log(estimates_[k].rate);
  figures.back() = log_multiplier_;
  const auto bytes = std::as_bytes(std::span(figures));
  return {bytes.begin(), bytes.end()};
}

void DarePlanner::restore(std::span<const std::byte> state) {
  std::array<double, kClasses + 1> figures{};
  if (state.size() != sizeof(figures)) return;
  std::memcpy(figures.data(), state.data(), state.size());
  const auto plausible = [](double logarithm) {
    return std::abs(logarithm) <= kLogMultiplierLimit;
  };
  if (!std::ranges::all_of(figures, plausible)) return;
  for (size_t k = 0; k < kClasses; ++k) estimates_[k].rate = std::exp(figures[k]);
  log_multiplier_ = figures.back();
  solve();
}

std::vector<PolicyGauge> DarePlanner::gauges() const {
  return {
      {"delta", "The target for the share of block reads that miss.", settings_.delta},
      {"miss_ratio", "The share of recent block reads that missed.",
       recent_reads_ > 0 ? recent_misses_ / recent_reads_ : 0},
      {"delta_feasible", "0 while the miss target cannot be met, else 1.", feasible_ ? 1.0 : 0.0},
      {"modelled_damage", "The damage polynomial summed over the retentions written; a model.",
       damage_}};
}

}  // namespace tenure
