#include <gtest/gtest.h>

#include <algorithm>

#include "base/log.h"
#include "tests/ftl/simulator/simulator.h"

namespace tenure::testing {
namespace {

class CrashTest : public ::testing::Test {
 protected:
  void SetUp() override { set_log_level(LogLevel::kOff); }

  /// How many of the seeds end in a broken invariant.
  static int seeds_that_catch(Sabotage sabotage, std::string_view symptom = "") {
    int caught = 0;
    for (uint64_t seed = 1; seed <= 20; ++seed) {
      Coverage coverage;
      const std::string problem =
          simulate({.seed = seed, .crashes = 15, .sabotage = sabotage}, coverage);
      caught += !problem.empty() && problem.find(symptom) != std::string::npos ? 1 : 0;
    }
    return caught;
  }
};

TEST_F(CrashTest, EveryCrashPointOfShortHistories) {
  Coverage coverage;
  for (uint64_t seed = 1; seed <= 3; ++seed) {
    const uint64_t stops = coverage.clean_stops;
    for (uint64_t turn = 0; coverage.clean_stops == stops && turn < 3000; ++turn) {
      ASSERT_EQ(simulate({.seed = seed, .max_requests = 25, .crash_at_turn = turn}, coverage), "")
          << "seed " << seed << ", turn " << turn;
    }
    EXPECT_GT(coverage.clean_stops, stops)
        << "the sweep of seed " << seed << " never reached the end";
  }
  EXPECT_GT(coverage.crashes_in_recovery, 40);
  EXPECT_GT(coverage.crashes_in_shutdown, 40);
  EXPECT_GT(coverage.dirty_blocks_recovered, 0);
}

TEST_F(CrashTest, SeededHistoriesKeepTheInvariantsAndRepeatExactly) {
  EXPECT_EQ(seeds_that_catch(Sabotage::kNone), 0);
  Coverage first;
  Coverage second;
  EXPECT_EQ(simulate({.seed = 77}, first), "");
  EXPECT_EQ(simulate({.seed = 77}, second), "");
  EXPECT_EQ(first, second);
}

TEST_F(CrashTest, HistoriesReadAroundAndMeetBadSectors) {
  Coverage coverage;
  for (uint64_t seed = 100; seed < 110; ++seed) ASSERT_EQ(simulate({.seed = seed}, coverage), "");
  EXPECT_GT(coverage.read_around_used, 0);
  EXPECT_GT(coverage.read_around_stored, 0);
  EXPECT_GT(coverage.read_around_failures, 0);
}

TEST_F(CrashTest, HistoriesHaveShardsAndLoseSsds) {
  Coverage coverage;
  const auto rarest = [&] {
    return std::min({coverage.sharded_starts, coverage.starts_without_a_member,
                     coverage.degraded_mirrors, coverage.rebuilds, coverage.stale_copies_refused});
  };
  for (uint64_t seed = 200; seed < 600 && rarest() == 0; ++seed)
    ASSERT_EQ(simulate({.seed = seed}, coverage), "") << seed;
  EXPECT_GT(rarest(), 0);
}

TEST_F(CrashTest, CatchesAMirrorThatFlushesOneCopy) {
  EXPECT_GE(seeds_that_catch(Sabotage::kIdleTwin), 1);
}

TEST_F(CrashTest, CatchesADroppedBarrier) {
  EXPECT_GE(seeds_that_catch(Sabotage::kDroppedBarrier), 3);
}

TEST_F(CrashTest, CatchesAnEarlyTrim) { EXPECT_GE(seeds_that_catch(Sabotage::kEarlyTrim), 10); }

TEST_F(CrashTest, CatchesALateWrite) {
  EXPECT_GE(seeds_that_catch(Sabotage::kLateWrite, "reads as version"), 3);
}

TEST_F(CrashTest, CatchesALostWakeup) {
  EXPECT_GE(seeds_that_catch(Sabotage::kLostWakeup, "overdue"), 10);
}

TEST_F(CrashTest, CatchesAQueueThatDisksShare) {
  EXPECT_GE(seeds_that_catch(Sabotage::kSharedQueue, "overdue"), 3);
}

TEST_F(CrashTest, CatchesALostTombstone) {
  EXPECT_GE(seeds_that_catch(Sabotage::kLostTombstone), 10);
}

}  // namespace
}  // namespace tenure::testing
