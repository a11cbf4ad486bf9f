// The pieces that policies are made of.

#include <gmock/gmock.h>

#include <cmath>
#include <fstream>
#include <map>

#include "base/result.h"
#include "policies/online/block_history.h"
#include "policies/online/container_ranking.h"
#include "policies/online/tenure/valuation.h"
#include "policies/registry.h"
#include "policies/retention_solver.h"

namespace tenure {
namespace {

using namespace std::chrono_literals;
using testing::HasSubstr;
using testing::ThrowsMessage;

TEST(Registry, NamesWhatIsWrong) {
  const auto refusal = [](const PolicyParameters& parameters) {
    return [parameters] { online_policy("tenure", parameters); };
  };
  EXPECT_THAT([] { online_policy("arc"); }, ThrowsMessage<UsageError>(HasSubstr("tenure, dare")));
  EXPECT_THAT(refusal({{"dare.delt", "1"}}), ThrowsMessage<UsageError>(HasSubstr("dare.delta")));
  for (const char* bad : {"", "0", "2", "nan", "0.5x", "0,5"}) {
    EXPECT_THAT(refusal({{"dare.delta", bad}}), ThrowsMessage<UsageError>(HasSubstr("0.001 to 1")));
  }
  for (const char* bad : {"0,0", "1,-1", "1,", "1,1,1,1,1,1,1,1,1"}) {
    EXPECT_THROW(refusal({{"dare.damage", bad}})(), UsageError) << bad;
  }
  EXPECT_THROW(refusal({{"ripq.insertion_points", "2.5"}})(), UsageError);
  EXPECT_THROW(refusal({{"tenure.grouping", "perhaps"}})(), UsageError);
  EXPECT_NO_THROW(refusal({{"tenure.grouping", " Off"}, {"dare.damage", "1, 0.5"}})());
}

TEST(Registry, EveryPolicyAndParameterIsDocumented) {
  std::ifstream file(TENURE_SOURCE_DIR "/docs/reference/policies.md");
  const std::string page{std::istreambuf_iterator<char>(file), {}};
  for (const auto& names : {online_policy_names(), policy_parameter_names()}) {
    for (const std::string& name : names) EXPECT_NE(page.find('`' + name + '`'), page.npos) << name;
  }
}

TEST(Registry, PoliciesFitTheirMemoryAllowance) {
  for (const std::string& name : online_policy_names()) {
    for (const uint32_t container_slots : {64U, 512U}) {
      for (const uint32_t slots : {1U << 12U, 1U << 17U, 1U << 18U, 1U << 22U, 1U << 29U}) {
        const CacheShape shape = {slots / container_slots, container_slots, 8};
        EXPECT_LE(online_policy(name).memory(shape), Bytes{19} * slots + 12_MiB) << name << slots;
      }
    }
  }
}

TEST(Registry, TheDefaultPolicyDividesItsFixedMemoryAmongShards) {
  for (const uint32_t shards : {1U, 4U, 12U}) {
    for (const uint32_t slots : {1U << 18U, 1U << 20U, 1U << 24U, 1U << 29U}) {
      const CacheShape shape = {.containers = slots / shards / 64,
                                .slots_per_container = 64,
                                .read_around_frames = 14336 / shards,
                                .shards = shards};
      EXPECT_LE(online_policy("tenure").memory(shape) * shards, Bytes{13} * slots / 2 + 10_MiB)
          << shards << " shards, " << slots << " slots";
    }
  }
}

TEST(WriteBudget, EachFormEarnsItsRate) {
  const auto earned = [](BudgetSpec spec) {
    WriteBudget budget(spec, 1_GiB);
    budget.earn_for_time(12h);
    budget.earn_for_blocks(1000);
    return budget.earned();
  };
  EXPECT_DOUBLE_EQ(earned({BudgetSpec::Kind::kDriveWritesPerDay, 1.5}), 0.75 * (1 << 30));
  EXPECT_DOUBLE_EQ(earned({BudgetSpec::Kind::kBytesPerSecond, 10}), 432000);
  EXPECT_DOUBLE_EQ(earned({BudgetSpec::Kind::kShareOfTraffic, 0.3}), 300 * 4096);
}

TEST(WriteBudget, BurstsAreBounded) {
  for (const double per_day : {0.5, 100.0}) {
    WriteBudget budget({BudgetSpec::Kind::kDriveWritesPerDay, per_day}, 1_GiB);
    budget.earn_for_time(1000h);
    EXPECT_DOUBLE_EQ(budget.balance(), std::min(per_day, 4.0) * (1 << 30));
  }
}

TEST(WriteBudget, OnlyANewCacheGetsAnAllowance) {
  const BudgetSpec spec = {BudgetSpec::Kind::kBytesPerSecond, 1000};
  WriteBudget budget(spec, 1_GiB);
  EXPECT_DOUBLE_EQ(budget.balance(), 3'600'000);
  budget.resume(-5000, 2s);
  EXPECT_DOUBLE_EQ(budget.balance(), -3000);
  budget.set_spec(spec);
  budget.resume(budget.balance(), -1h);
  EXPECT_DOUBLE_EQ(budget.balance(), -3000) << "nor does a clock that was set back change it";
  EXPECT_FALSE(budget.allows(1_B));
  EXPECT_EQ(WriteBudget({BudgetSpec::Kind::kShareOfTraffic, 0.3}, 1_GiB).balance(), 0);
}

TEST(BlockHistory, RemembersRecentBlocksAndForgetsOldOnes) {
  constexpr uint64_t kCapacity = 4096;
  BlockHistory history(kCapacity);
  const auto time_of = [](uint64_t block) { return static_cast<uint32_t>(4000 + block / 64); };
  for (uint64_t block = 0; block < 4 * kCapacity; ++block) {
    history.visit(BlockKey::from_bits(block), time_of(block)).update(block % 100);
  }
  const uint32_t now = time_of(4 * kCapacity);
  int exact = 0;
  int ancient = 0;
  for (uint64_t block = 4 * kCapacity - 1000; block < 4 * kCapacity; ++block) {
    const BlockHistory::Record record = history.visit(BlockKey::from_bits(block), now);
    if (record.note() == block % 100 && record.age() == now - time_of(block)) ++exact;
  }
  for (uint64_t block = 0; block < 1000; ++block) {
    if (history.visit(BlockKey::from_bits(block), now).known()) ++ancient;
  }
  EXPECT_GT(exact, 970);
  EXPECT_LT(ancient, 20);
}

TEST(ContainerRanking, AgreesWithAPlainSearch) {
  Random random(1);
  for (const uint32_t containers : {1U, 2U, 7U, 100U}) {
    ContainerRanking ranking(containers);
    std::map<ContainerId, double> scores;
    for (int step = 0; step < 2000; ++step) {
      const auto container = static_cast<ContainerId>(random.below(containers));
      if (random.chance(0.3)) {
        ranking.remove(container);
        scores.erase(container);
      } else {
        ranking.set(container, scores[container] = static_cast<double>(random.below(50)));
      }
      ASSERT_EQ(ranking.empty(), scores.empty());
      for (const auto& [other, score] : scores) ASSERT_LE(scores.at(ranking.lowest()), score);
    }
  }
}

TEST(ReuseModel, LearnsAConstantHazardDespiteBlocksThatAreStillWaiting) {
  // Each of 8 caches' worth of blocks is touched at random, so once in 8 laps; a quarter by writes.
  constexpr uint64_t kSlots = 1024;
  const AccessClass read = AccessClass::of(false, 1, 0);
  const AccessClass write = AccessClass::of(true, 1, 0);
  ReuseModel model(CacheShape{kSlots / 32, 32});
  Random random(5);
  Hazards hazards;
  for (uint32_t now = 0; now < 100 * kTicksPerLap; ++now) {
    model.observe(BlockKey::from_bits(random.below(8 * kSlots)), random.chance(0.25) ? write : read,
                  1, now);
    if (now % 512 == 0) hazards = model.refit(read, 1, now);
  }
  for (uint32_t b = age_bucket(kTicksPerLap); b <= age_bucket(8 * kTicksPerLap); ++b) {
    EXPECT_NEAR(hazards.read[b] / kBucketLaps[b] * 8, 0.75, 0.15) << b;
    EXPECT_NEAR(hazards.overwrite[b] / kBucketLaps[b] * 8, 0.25, 0.08) << b;
  }
}

TEST(Valuation, MatchesTheClosedFormForAConstantHazard) {
  Hazards hazards;
  for (uint32_t b = 0; b < kAgeBuckets; ++b) {
    hazards.read[b] = 0.5F * kBucketLaps[b];
    hazards.overwrite[b] = 0.25F * kBucketLaps[b];
  }
  const Valuation cheap = value_class(hazards, 0.2F, 0);
  EXPECT_NEAR(cheap.fresh_worth, (0.5 - 0.2) / 0.75, 1e-3);
  EXPECT_NEAR(cheap.stay, 1 / 0.75, 1e-2);
  EXPECT_EQ(value_class(hazards, 0.6F, 0).retention, 0);
}

TEST(Valuation, WaitsForALateReadOnlyIfItCoversTheRent) {
  const uint32_t bucket = age_bucket(4 * kTicksPerLap);
  Hazards hazards;
  hazards.read[bucket] = 5;
  EXPECT_FLOAT_EQ(value_class(hazards, 0.1F, 0).retention, bucket_start(bucket + 1));
  EXPECT_EQ(value_class(hazards, 0.3F, 0).fresh_worth, 0);
}

TEST(RetentionSolver, MatchesTheClosedFormForSquareDamage) {
  for (const double rate : {1e-3, 0.3, 50.0}) {
    for (const double multiplier : {0.1, 7.0, 1e6}) {
      const double retention = retention_at_multiplier(DamagePolynomial({0, 1}), rate, multiplier);
      EXPECT_NEAR(1 - 1 / (1 + rate * retention),
                  1 - 1 / std::sqrt(1 + multiplier * rate * rate / 2), 1e-9);
    }
  }
}

TEST(RetentionSolver, LinearDamageKeepsTheMostPopularForEver) {
  const std::vector<RateClass> classes = {{5, 1}, {3, 1}, {1, 2}};
  const RetentionPlan plan = solve_retentions(classes, DamagePolynomial({1}), 0.35);
  EXPECT_THAT(plan.hit_probability, testing::ElementsAre(1, testing::DoubleNear(0.5, 1e-6), 0));
  EXPECT_NEAR(plan.damage, 0.15, 1e-6);
}

TEST(RetentionSolver, NoSplitOfTheMissesDoesLessDamage) {
  Random random(9);
  for (int round = 0; round < 30; ++round) {
    const DamagePolynomial damage({random.fraction(), random.fraction(), random.fraction()});
    const std::vector<RateClass> classes = {{0.1 + 3 * random.fraction()},
                                            {0.1 + random.fraction()}};
    const double delta = 0.05 + 0.9 * random.fraction();
    const double total = classes[0].rate + classes[1].rate;
    double least = INFINITY;
    for (int step = 1; step <= 2000; ++step) {
      const double first = step / 2000.0;
      const std::array misses = {
          first, std::min(1.0, (delta * total - first * classes[0].rate) / classes[1].rate)};
      if (misses[1] <= 0) break;
      double sum = 0;
      for (size_t i = 0; i < 2; ++i) {
        const double rate = classes[i].rate;
        sum += misses[i] * rate / total * damage.expected((1 / misses[i] - 1) / rate);
      }
      least = std::min(least, sum);
    }
    const RetentionPlan plan = solve_retentions(classes, damage, delta);
    EXPECT_NEAR(plan.miss_ratio, delta, 1e-6);
    EXPECT_LE(plan.damage, least * (1 + 1e-6));
    EXPECT_GE(plan.damage, least * 0.99);
  }
}

TEST(RetentionSolver, AgreesWithMonteCarlo) {
  const DamagePolynomial damage({0.5, 1});
  const std::vector<RateClass> classes = {{2, 1}, {0.5, 2}};
  const RetentionPlan plan = solve_retentions(classes, damage, 0.4);
  Random random(4);
  const auto exponential = [&](double mean) { return -mean * std::log1p(-random.fraction()); };
  constexpr int kRequests = 300'000;
  std::array<double, 3> expiry{};
  double now = 0;
  double misses = 0;
  double harm = 0;
  for (int request = 0; request < kRequests; ++request) {
    now += exponential(1.0 / 3);
    const size_t file = std::max<uint64_t>(random.below(6), 3) - 3;
    if (now < expiry[file]) continue;
    const double retention = exponential(plan.mean_retention[std::min<size_t>(file, 1)]);
    expiry[file] = now + retention;
    ++misses;
    harm += damage(retention);
  }
  EXPECT_NEAR(misses / kRequests, 0.4, 0.01);
  EXPECT_NEAR(harm / kRequests / plan.damage, 1, 0.03);
}

}  // namespace
}  // namespace tenure
