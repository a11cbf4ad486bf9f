// Offline DARE, and DARE-Delta with known rates.
#include <gtest/gtest.h>

#include <cmath>
#include <limits>

#include "policies/offline/dare_offline.h"
#include "policies/offline/poisson_cache.h"
#include "policies/retention_solver.h"
#include "tests/policies/offline/gap_tally.h"
#include "tests/policies/offline/sequences.h"

namespace tenure {
namespace {

/// Tries every choice of victim on reads alone, and retains each block until its last use.
class DamageSearch {
 public:
  using Cost = std::pair<uint64_t, double>;  // Misses first, then damage.

  DamageSearch(const BlockSequence& sequence, uint32_t capacity, const DamagePolynomial& damage)
      : sequence_(sequence), capacity_(capacity), damage_(damage) {}

  [[nodiscard]] Cost least(Step now = 0, std::vector<Stay> cached = {}) const {
    if (now == sequence_.size()) {
      double damage = 0;
      for (const Stay& stay : cached) damage += harm(stay);
      return {0, damage};
    }
    for (Stay& stay : cached) {
      if (sequence_.blocks[stay.start] != sequence_.blocks[now]) continue;
      stay.last_use = now;
      return least(now + 1, cached);
    }
    const Stay fresh{.start = now, .last_use = now};
    if (cached.size() < capacity_) {
      cached.push_back(fresh);
      const Cost rest = least(now + 1, cached);
      return {rest.first + 1, rest.second};
    }
    Cost best{sequence_.size() + 1, 0};
    for (size_t victim = 0; victim < cached.size(); ++victim) {
      std::vector<Stay> after = cached;
      after[victim] = fresh;
      const Cost rest = least(now + 1, after);
      best = std::min(best, {rest.first + 1, rest.second + harm(cached[victim])});
    }
    return best;
  }

 private:
  [[nodiscard]] double harm(const Stay& stay) const {
    return damage_(stay.last_use - stay.start + 1);
  }

  const BlockSequence& sequence_;
  uint32_t capacity_;
  const DamagePolynomial& damage_;
};

TEST(DareTest, FollowsItsRuleOnThePapersExample) {
  // The cache starts with a, b and c, all written in the slot before the first request.
  const BlockSequence sequence = spelled("abcaecadabea");
  std::string retentions;
  for (Stay stay : Belady(sequence, 3).store_all()) {
    retentions += static_cast<char>('a' + sequence.blocks[stay.start]);
    stay.start = std::max(stay.start, 2U);
    stay.last_use = std::max(stay.last_use, 2U);
    retentions += std::to_string(retention_slots(stay, RetainUntil::kLastUse, sequence.size()));
  }
  EXPECT_EQ(retentions, "a10b1c4e7d1b1");
}

TEST(DareTest, ClassicPoliciesAreChargedUntilEviction) {
  const BlockSequence sequence = spelled("abacAb");
  const DamagePolynomial square({0, 1});
  // LRU holds a for 4 slots, b for 2, c for 2, the new a for 2 and b again for 1.
  const Schedule lru = classic_schedule(sequence, UnitPolicy::kLru, 2);
  EXPECT_EQ(total_damage(lru, RetainUntil::kEviction, sequence.size(), square), 16 + 4 + 4 + 4 + 1);
  EXPECT_EQ(total_hits(lru), 1U);
}

TEST(DareTest, HasTheFewestMissesAndNearlyTheLeastDamageThatBruteForceFinds) {
  const DamagePolynomial square({0, 1});
  Random random(3);
  GapTally gaps;
  for (int round = 0; round < 300; ++round) {
    const BlockSequence sequence = random_sequence(random, 12, 5, 0);
    const auto capacity = static_cast<uint32_t>(2 + random.below(2));
    const Schedule stays = Belady(sequence, capacity).store_all();
    const double dare = total_damage(stays, RetainUntil::kLastUse, sequence.size(), square);
    const auto [misses, least] = DamageSearch(sequence, capacity, square).least();
    ASSERT_EQ(stays.size(), misses) << round;
    ASSERT_LE(dare, total_damage(stays, RetainUntil::kEviction, sequence.size(), square));
    gaps.add(dare, least);
  }
  EXPECT_LT(gaps.report("dare"), 0.1);
}

std::vector<double> zipf_rates(int files) {
  std::vector<double> rates;
  for (int rank = 1; rank <= files; ++rank) rates.push_back(std::pow(rank, -0.85));
  return rates;
}

RetentionPlan solve_for(const std::vector<double>& rates, const DamagePolynomial& damage,
                        double delta) {
  std::vector<RateClass> classes;
  classes.reserve(rates.size());
  for (const double rate : rates) classes.push_back({.rate = rate});
  return solve_retentions(classes, damage, delta);
}

TEST(DareDeltaTest, SolverHasTheClosedFormForSquareDamage) {
  const std::vector<double> rates = zipf_rates(50);
  const RetentionPlan plan = solve_for(rates, DamagePolynomial({0, 1}), 0.4);
  // q = 1 - 1 / sqrt(1 + nu * rate^2 / 2), with one nu for all files.
  const double nu = 2 * (std::pow(1 - plan.hit_probability[0], -2) - 1);
  for (size_t file = 0; file < rates.size(); ++file) {
    EXPECT_NEAR(plan.hit_probability[file],
                1 - 1 / std::sqrt(1 + nu * rates[file] * rates[file] / 2), 1e-6);
  }
  EXPECT_NEAR(plan.miss_ratio, 0.4, 1e-6);
}

TEST(DareDeltaTest, MonteCarloGivesTheSolversMissRatioAndDamage) {
  const std::vector<double> rates = zipf_rates(50);
  for (const std::vector<double>& coefficients :
       {std::vector<double>{1}, {0, 1}, {0.5, 0.2, 0.1}}) {
    const DamagePolynomial damage(coefficients);
    const PoissonCache cache(rates, damage, 50, 300'000, 1);
    for (const double delta : {0.3, 0.6}) {
      const RetentionPlan plan = solve_for(rates, damage, delta);
      const PoissonCache::Outcome outcome = cache.run_dare(plan.mean_retention);
      EXPECT_NEAR(outcome.miss_ratio, delta, 0.005);
      EXPECT_NEAR(outcome.damage / plan.damage, 1, 0.05);
    }
  }
}

TEST(DareDeltaTest, FixedRetentionMissesAsRenewalTheorySays) {
  // One file at rate 2, kept for R, misses once in 1 + 2R requests.
  const PoissonCache cache({2.0}, DamagePolynomial({0, 1}), 1, 50'000, 1);
  EXPECT_NEAR(cache.shortest_fixed(UnitPolicy::kLru, 0.25).value(), 1.5, 0.05);
  const PoissonCache too_small(zipf_rates(50), DamagePolynomial({0, 1}), 2, 5'000, 1);
  EXPECT_FALSE(too_small.shortest_fixed(UnitPolicy::kLru, 0.25));
}

TEST(DareDeltaTest, FullCacheKeepsTheFilesOfMostWorth) {
  const std::vector<double> forever(3, std::numeric_limits<double>::infinity());
  const PoissonCache cache({6.0, 3.0, 1.0}, DamagePolynomial({1}), 2, 50'000, 1);
  EXPECT_NEAR(cache.run_dare(forever).miss_ratio, 0.1, 0.005);
}

}  // namespace
}  // namespace tenure
