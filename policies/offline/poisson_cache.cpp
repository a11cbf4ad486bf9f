#include "policies/offline/poisson_cache.h"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <queue>
#include <set>

#include "base/random.h"
#include "base/result.h"

namespace tenure {
namespace {

double draw_exponential(Random& random, double mean) {
  return -mean * std::log1p(-random.fraction());
}

/// Evicts the item of least fixed worth.
class LeastWorthCache final : public UnitCache {
 public:
  LeastWorthCache(std::vector<double> worth, uint32_t capacity)
      : worth_(std::move(worth)), capacity_(capacity) {}

  Outcome access(uint32_t item) override {
    Outcome outcome{.hit = !cached_.emplace(worth_[item], item).second};
    if (cached_.size() > capacity_) {
      outcome.evicted = cached_.begin()->second;
      cached_.erase(cached_.begin());
    }
    return outcome;
  }
  bool remove(uint32_t item) override { return cached_.erase({worth_[item], item}) > 0; }

 private:
  std::vector<double> worth_;
  uint32_t capacity_;
  std::set<std::pair<double, uint32_t>> cached_;
};

}  // namespace

PoissonCache::PoissonCache(std::vector<double> rates, DamagePolynomial damage, uint32_t capacity,
                           uint64_t requests, uint64_t seed)
    : rates_(std::move(rates)), damage_(std::move(damage)), capacity_(capacity), seed_(seed) {
  TENURE_CHECK(!rates_.empty() && capacity > 0 && requests > 0);
  std::vector<double> cumulative(rates_.size());
  std::partial_sum(rates_.begin(), rates_.end(), cumulative.begin());
  Random random(seed);
  double now = 0;
  arrivals_.resize(requests);
  for (Request& arrival : arrivals_) {
    now += draw_exponential(random, 1 / cumulative.back());
    const auto chosen = std::ranges::lower_bound(cumulative, random.fraction() * cumulative.back());
    arrival = {.time = now, .file = static_cast<uint32_t>(chosen - cumulative.begin())};
  }
}

template <typename DrawRetention>
PoissonCache::Outcome PoissonCache::run(UnitCache& cache, DrawRetention draw) const {
  using Expiry = std::pair<double, uint32_t>;
  std::priority_queue<Expiry, std::vector<Expiry>, std::greater<>> expiries;
  std::vector<double> expires_at(rates_.size());
  Outcome total;
  for (const auto& [now, file] : arrivals_) {
    for (; !expiries.empty() && expiries.top().first < now; expiries.pop()) {
      // A file that was evicted and written again has a later expiry of its own.
      const auto [time, expired] = expiries.top();
      if (expires_at[expired] == time) cache.remove(expired);
    }
    const double retention = draw(file, now);
    const UnitCache::Outcome outcome =
        retention > 0 ? cache.access(file) : UnitCache::Outcome{.evicted = file};
    if (outcome.hit) continue;
    ++total.miss_ratio;
    if (outcome.evicted == file) continue;
    total.damage += damage_(retention);
    expires_at[file] = now + retention;
    expiries.emplace(expires_at[file], file);
  }
  const auto requests = static_cast<double>(arrivals_.size());
  return {.miss_ratio = total.miss_ratio / requests, .damage = total.damage / requests};
}

PoissonCache::Outcome PoissonCache::run_dare(std::span<const double> mean_retention) const {
  std::vector<double> worth(rates_.size());
  for (size_t file = 0; file < rates_.size(); ++file) {
    const double mean = std::min(mean_retention[file], arrivals_.back().time);
    worth[file] = rates_[file] * (1 + damage_.expected(mean));
  }
  LeastWorthCache cache(std::move(worth), capacity_);
  Random random(~seed_);
  return run(cache, [&](uint32_t file, double now) {
    if (std::isinf(mean_retention[file])) return arrivals_.back().time * (1 + 1e-9) - now;
    return draw_exponential(random, mean_retention[file]);
  });
}

PoissonCache::Outcome PoissonCache::run_fixed(UnitPolicy policy, double retention) const {
  const auto cache =
      make_unit_cache(policy, capacity_, static_cast<uint32_t>(rates_.size()), seed_);
  return run(*cache, [retention](uint32_t /*file*/, double /*now*/) { return retention; });
}

std::optional<double> PoissonCache::shortest_fixed(UnitPolicy policy, double miss_ratio) const {
  if (miss_ratio >= 1) return 0;
  double enough = arrivals_.back().time;
  if (run_fixed(policy, enough).miss_ratio > miss_ratio) return std::nullopt;
  double too_short = enough / static_cast<double>(arrivals_.size()) / 1000;
  while (enough > too_short * 1.001) {
    const double middle = std::sqrt(enough * too_short);
    (run_fixed(policy, middle).miss_ratio <= miss_ratio ? enough : too_short) = middle;
  }
  return enough;
}

}  // namespace tenure
