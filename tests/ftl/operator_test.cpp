#include "tests/ftl/simulator/operator.h"

#include <gtest/gtest.h>

#include "base/log.h"

namespace tenure::testing {
namespace {

TEST(OperatorTest, NothingThatAnOperatorDoesGivesWrongDataOrLocksDataIn) {
  set_log_level(LogLevel::kOff);
  OperatorCoverage seen;
  for (uint64_t seed = 1; seed <= 20; ++seed) {
    EXPECT_EQ(simulate_operator({.seed = seed}, seen), "") << "seed " << seed;
  }
  for (const uint64_t count :
       {seen.crashes, seen.copies_refused, seen.copies_accepted, seen.swaps, seen.replacements,
        seen.bare_uses, seen.detaches, seen.lost_directories, seen.live_changes,
        seen.interrupted_changes, seen.starts_without_ssds}) {
    EXPECT_GE(count, 5);
  }
}

class PlantedBugTest : public ::testing::TestWithParam<OperatorSabotage> {};

TEST_P(PlantedBugTest, IsCaught) {
  set_log_level(LogLevel::kOff);
  OperatorCoverage seen;
  std::string problem;
  for (uint64_t seed = 1; seed <= 200 && problem.empty(); ++seed) {
    problem = simulate_operator({.seed = seed, .sabotage = GetParam()}, seen);
  }
  EXPECT_NE(problem, "");
  RecordProperty("problem", problem);
}

INSTANTIATE_TEST_SUITE_P(Operator, PlantedBugTest,
                         ::testing::Values(OperatorSabotage::kLostProgress,
                                           OperatorSabotage::kUnflushedRecord,
                                           OperatorSabotage::kRecordNeedsSpace,
                                           OperatorSabotage::kAddressAsIdentity,
                                           OperatorSabotage::kMisplacedSuperblock,
                                           OperatorSabotage::kUnrecordedReplacement));

}  // namespace
}  // namespace tenure::testing
