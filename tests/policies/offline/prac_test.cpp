#include "policies/offline/prac.h"

#include <gmock/gmock.h>

#include <cmath>

#include "base/random.h"
#include "tests/policies/offline/gap_tally.h"

namespace tenure {
namespace {

struct SmallPlanCase {
  FileNodeTable probability;
  PracModel model;
  std::vector<uint64_t> capacity;
};

SmallPlanCase random_plan_case(Random& random, size_t files, size_t nodes, uint32_t slots) {
  std::vector<double> coefficients(1 + random.below(3));
  for (double& coefficient : coefficients) coefficient = random.chance(0.5) ? random.fraction() : 0;
  coefficients.back() = 0.1 + random.fraction();
  SmallPlanCase problem{.probability = FileNodeTable(files, nodes),
                        .model = {.slots = slots,
                                  .storage_weight = std::pow(10, -2.5 * random.fraction()),
                                  .storage_cost = DamagePolynomial(coefficients),
                                  .multicast = random.chance(0.75)}};
  for (size_t file = 0; file < files; ++file) {
    for (double& p : problem.probability[file]) p = std::round(random.fraction() * 20) / 20;
  }
  for (size_t node = 0; node < nodes; ++node) problem.capacity.push_back(1 + random.below(2));
  return problem;
}

/// The paper's objective, slot by slot.
double cost_by_definition(const SmallPlanCase& problem, const FileNodeTable& retention) {
  const PracModel& model = problem.model;
  double cost = 0;
  for (size_t file = 0; file < retention.files(); ++file) {
    const std::span<const double> slots = retention[file];
    for (const double kept : slots) cost += model.storage_weight * model.storage_cost(kept);
    for (uint32_t slot = 1; slot <= model.slots; ++slot) {
      double none_asks = 1;
      double asking = 0;
      for (size_t node = 0; node < slots.size(); ++node) {
        if (slots[node] >= slot) continue;
        none_asks *= 1 - problem.probability[file][node];
        asking += problem.probability[file][node];
      }
      cost += model.multicast ? 1 - none_asks : asking;
    }
  }
  return cost / model.slots;
}

bool fits_capacity(const FileNodeTable& retention, std::span<const uint64_t> capacity) {
  for (size_t node = 0; node < retention.nodes(); ++node) {
    uint64_t stored = 0;
    for (size_t file = 0; file < retention.files(); ++file) stored += retention[file][node] > 0;
    if (stored > capacity[node]) return false;
  }
  return true;
}

double least_cost_by_search(const SmallPlanCase& problem) {
  FileNodeTable retention(problem.probability.files(), problem.probability.nodes());
  const size_t cells = retention.files() * retention.nodes();
  double least = cost_by_definition(problem, retention);
  for (size_t cell = 0; cell < cells;) {
    double& slots = retention[cell / retention.nodes()][cell % retention.nodes()];
    if (slots == problem.model.slots) {
      slots = 0;
      ++cell;
      continue;
    }
    ++slots;
    cell = 0;
    if (fits_capacity(retention, problem.capacity)) {
      least = std::min(least, cost_by_definition(problem, retention));
    }
  }
  return least;
}

TEST(PracTest, UnlimitedCachesGetTheLeastCostThatBruteForceFinds) {
  constexpr int kCases = 300;
  Random random(1);
  for (int round = 0; round < kCases; ++round) {
    const SmallPlanCase problem = random_plan_case(random, 1, 1 + random.below(4), 4);
    const Prac prac(problem.probability, problem.model);
    const FileNodeTable plan = prac.solve(Rounding::kExact);
    const double least = least_cost_by_search(problem);
    ASSERT_NEAR(cost_by_definition(problem, plan), least, 1e-12) << round;
    ASSERT_NEAR(prac.cost(plan).total(), least, 1e-12) << round;
    ASSERT_LE(prac.cost(prac.solve(Rounding::kNone)).total(), least + 1e-9) << round;

    const FileNodeTable rounded = prac.solve(Rounding::kRandom, round);
    ASSERT_NEAR(prac.cost(rounded).total(), cost_by_definition(problem, rounded), 1e-12) << round;
  }
  RecordProperty("cases", kCases);
}

TEST(PracTest, LimitedCachesFitAndComeNearTheLeastCostThatBruteForceFinds) {
  Random random(2);
  GapTally of_fill_cache;
  GapTally of_refined;
  for (int round = 0; round < 200; ++round) {
    const SmallPlanCase problem = random_plan_case(random, 3, 2, 2);
    const Prac prac(problem.probability, problem.model);
    const FileNodeTable unlimited = prac.solve(Rounding::kExact);
    const FileNodeTable filled = prac.fill_cache(unlimited, problem.capacity);
    const FileNodeTable refined = prac.refine(filled, problem.capacity);
    for (const FileNodeTable& plan :
         {filled, refined, prac.fill_by_popularity(unlimited, problem.capacity),
          prac.retention_unaware(problem.capacity)}) {
      ASSERT_TRUE(fits_capacity(plan, problem.capacity)) << round;
    }
    const double least = least_cost_by_search(problem);
    of_fill_cache.add(cost_by_definition(problem, filled), least);
    of_refined.add(cost_by_definition(problem, refined), least);
  }
  EXPECT_LT(of_fill_cache.report("fill_cache"), 0.1);
  EXPECT_LT(of_refined.report("refined"), 0.03);
}

TEST(PracTest, RefiningNeverCostsMoreAndIsExactForUnicast) {
  Random random(3);
  for (int round = 0; round < 100; ++round) {
    SmallPlanCase problem = random_plan_case(random, 6, 5, 12);
    const Prac prac(problem.probability, problem.model);
    const FileNodeTable filled = prac.fill_cache(prac.solve(Rounding::kExact), problem.capacity);
    ASSERT_LE(prac.cost(prac.refine(filled, problem.capacity)).total(),
              prac.cost(filled).total() + 1e-12);

    problem = random_plan_case(random, 3, 2, 2);
    problem.model.multicast = false;
    const FileNodeTable plan =
        Prac(problem.probability, problem.model).refine(FileNodeTable(3, 2), problem.capacity);
    ASSERT_NEAR(cost_by_definition(problem, plan), least_cost_by_search(problem), 1e-12);
  }
}

TEST(PracTest, RetentionsKeepTheOrderOfProbabilitiesWhereTheClosedFormWouldNot) {
  FileNodeTable probability(1, 2);
  probability[0][0] = 0.6;
  probability[0][1] = 0.7;
  // Alone, the savings of 0.6 and 0.28 would give 30 slots and 14.
  const Prac prac(probability,
                  {.slots = 100, .storage_weight = 0.01, .storage_cost = DamagePolynomial({0, 1})});
  const FileNodeTable plan = prac.solve(Rounding::kNone);
  EXPECT_NEAR(plan[0][0], 22, 1e-6);
  EXPECT_NEAR(plan[0][1], 22, 1e-6);
}

TEST(PracTest, RandomRoundingKeepsTheMeanAndDropsWhatIsBelowOneSlot) {
  constexpr size_t kFiles = 4000;
  FileNodeTable probability(kFiles, 2);
  for (size_t file = 0; file < kFiles; ++file) {
    probability[file][0] = 0.18;
    probability[file][1] = 0.45;
  }
  const Prac prac(probability, {.storage_cost = DamagePolynomial({0, 1}), .multicast = false});
  const FileNodeTable plan = prac.solve(Rounding::kRandom);
  double total = 0;
  for (size_t file = 0; file < kFiles; ++file) {
    ASSERT_EQ(plan[file][0], 0);
    ASSERT_THAT(plan[file][1], testing::AnyOf(2, 3));
    total += plan[file][1];
  }
  EXPECT_NEAR(total / kFiles, 2.25, 0.03);
}

TEST(PracTest, RetentionUnawareStoresAllThatIsAskedForTheWholeFrame) {
  FileNodeTable probability(2, 1);
  probability[0][0] = 0.01;
  const Prac prac(probability, {.storage_weight = 0.5});
  const FileNodeTable plan = prac.retention_unaware(std::vector<uint64_t>{2});
  EXPECT_EQ(plan[0][0], 24);
  EXPECT_EQ(plan[1][0], 0);
  EXPECT_DOUBLE_EQ(prac.cost(plan).total(), 0.5);
}

}  // namespace
}  // namespace tenure
