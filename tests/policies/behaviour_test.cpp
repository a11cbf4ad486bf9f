// What defines each policy, seen through the real engine.

#include <gmock/gmock.h>

#include "tests/policies/policy_rig.h"

namespace tenure {
namespace {

using namespace std::chrono_literals;

constexpr uint64_t kSlots = PolicyRig::kSlots;
constexpr uint64_t kFarAway = 1'000'000;

class EveryPolicy : public testing::TestWithParam<std::string> {};
INSTANTIATE_TEST_SUITE_P(All, EveryPolicy, testing::ValuesIn(online_policy_names()),
                         [](const auto& test) { return test.param; });

TEST_P(EveryPolicy, KeepsAShareBudgetAndStillWarmsUp) {
  constexpr uint64_t kRequests = 20 * kSlots;
  PolicyRig rig({.policy = GetParam(), .budget = share_of_traffic(0.1)});
  ZipfBlocks blocks(10 * kSlots, 0.9);
  rig.run(blocks, kRequests / 2, 0.1);
  EXPECT_GT(rig.run(blocks, kRequests / 2, 0.1), 0.2);
  EXPECT_LE(rig.written(), 1.05 * 0.1 * kRequests);
}

TEST_P(EveryPolicy, KeepsABudgetOverTime) {
  constexpr double kBlocksPerSecond = 50;
  constexpr int kSeconds = 40;
  PolicyRig rig({.policy = GetParam(),
                 .budget = {BudgetSpec::Kind::kBytesPerSecond, kBlocksPerSecond * kBlockSize}});
  ZipfBlocks blocks(10 * kSlots, 0.9);
  for (int second = 0; second < kSeconds; ++second) {
    rig.run(blocks, 500, 0.1);
    rig.pass(1s);
  }
  const double allowed = kSlots / 4.0 + kBlocksPerSecond * kSeconds;
  EXPECT_LE(rig.written(), 1.05 * allowed);
  EXPECT_GE(rig.written(), 0.4 * allowed);
}

TEST_P(EveryPolicy, ServesMixedTrafficInWriteBackWithADramTier) {
  PolicyRig rig({.policy = GetParam(), .dram_blocks = 128, .mode = Mode::kWriteBack});
  ZipfBlocks blocks(10 * kSlots, 0.9);
  EXPECT_GT(rig.run(blocks, 10 * kSlots, 0.3), 0.35);
  EXPECT_GT(rig.stats().flash.dram_block_hits, 0U);
  EXPECT_GT(rig.stats().flash.erasures, 0U);
}

TEST_P(EveryPolicy, IgnoresSavedStateThatIsDamaged) {
  const size_t size = PolicyRig({.policy = GetParam()}).policy().save().size();
  ASSERT_LE(size, Policy::kMaxSavedState);
  const auto hit_ratio_after = [](std::vector<std::byte> state) {
    PolicyRig rig({.policy = GetParam(), .saved_state = std::move(state)});
    ZipfBlocks blocks(10 * kSlots, 0.9);
    return rig.run(blocks, 2 * kSlots);
  };
  const double fresh = hit_ratio_after({});
  EXPECT_EQ(hit_ratio_after(std::vector(size, std::byte{0xff})), fresh);
  EXPECT_EQ(hit_ratio_after(std::vector(size + 3, std::byte{1})), fresh);
}

TEST(ContainerQueue, LruKeepsAContainerThatIsReadAndFifoDoesNot) {
  const auto hit_ratio = [](const std::string& policy) {
    PolicyRig rig({.policy = policy});
    rig.scan(0, 64);
    double least = 1;
    for (uint64_t round = 0; round < 8; ++round) {
      rig.scan(kFarAway + round * kSlots, kSlots / 4);
      least = std::min(least, rig.read_each(0, 64));
    }
    return least;
  };
  EXPECT_EQ(hit_ratio("lru"), 1);
  EXPECT_EQ(hit_ratio("fifo"), 0);
}

TEST(TenurePolicy, AdmitsFirstReadsAndWritesWhileThereIsRoom) {
  PolicyRig rig({.policy = "tenure"});
  rig.scan(0, kSlots / 2);
  for (uint64_t block = 0; block < kSlots / 4; block += 16) rig.write(kFarAway + block, 16);
  EXPECT_EQ(rig.read_each(0, kSlots / 2), 1);
  EXPECT_EQ(rig.read_each(kFarAway, kSlots / 4), 1);
}

TEST(TenurePolicy, HotSetOutlastsAScanOfTenCaches) {
  for (const uint64_t hot : {kSlots / 10, kSlots / 2, kSlots * 3 / 4}) {
    for (const uint64_t rounds : {3, 40}) {
      for (const BudgetSpec budget : {BudgetSpec{}, share_of_traffic(0.5)}) {
        PolicyRig rig({.policy = "tenure", .budget = budget});
        for (uint64_t round = 0; round < rounds + (budget.amount > 0 ? 2 : 0); ++round)
          rig.read_each(0, hot);
        rig.scan(kFarAway, 10 * kSlots);
        EXPECT_GE(rig.read_each(0, hot), 0.9)
            << hot << " blocks, " << rounds << " rounds, budget " << budget.amount;
      }
    }
  }
}

TEST(TenurePolicy, HotSetOutlastsOneOffReadsAtRandomPlaces) {
  PolicyRig rig({.policy = "tenure"});
  rig.read_uniform(0, kSlots / 2, 10 * kSlots);
  rig.read_each(kFarAway, 10 * kSlots);
  EXPECT_GE(rig.read_each(0, kSlots / 2), 0.9);
}

TEST(TenurePolicy, FollowsAHotSetThatMoves) {
  constexpr uint64_t kHot = kSlots * 3 / 4;
  for (const BudgetSpec budget : {BudgetSpec{}, share_of_traffic(0.2)}) {
    PolicyRig rig({.policy = "tenure", .budget = budget});
    for (uint64_t place = 0; place < 4; ++place) {
      rig.read_uniform(place * kFarAway, kHot, 8 * kSlots);
      EXPECT_GE(rig.read_uniform(place * kFarAway, kHot, kSlots), 0.93)
          << place << ", budget " << budget.amount;
    }
  }
}

TEST(TenurePolicy, RecoversFromABurstThatSpentTheBudget) {
  PolicyRig rig(
      {.policy = "tenure", .budget = {BudgetSpec::Kind::kBytesPerSecond, 100 * kBlockSize}});
  const auto steady = [&](uint64_t first, int seconds) {
    double hit_ratio = 0;
    for (int second = 0; second < seconds; ++second) {
      rig.pass(1s);
      hit_ratio = rig.read_uniform(first, kSlots / 2, 500);
    }
    return hit_ratio;
  };
  ASSERT_GE(steady(0, 30), 0.95);
  for (uint64_t part = 1; part <= 10; ++part)
    rig.read_uniform(part * kFarAway, kSlots / 2, 2 * kSlots);
  rig.prefetch(15 * kFarAway, 4 * kSlots);
  ASSERT_LT(rig.stats().budget_balance, kBlockSize);
  EXPECT_GE(steady(20 * kFarAway, 40), 0.95);
}

TEST(TenurePolicy, SpendsItsSavingsOnABurst) {
  PolicyRig rig(
      {.policy = "tenure", .budget = {BudgetSpec::Kind::kBytesPerSecond, 100 * kBlockSize}});
  rig.pass(1h);
  for (uint64_t place = 0; place < 4; ++place) {
    EXPECT_GE(rig.read_uniform(place * kFarAway, kSlots / 2, 4 * kSlots), 0.7) << place;
  }
}

TEST(TenurePolicy, HoldsPartOfALoopThatDefeatsLru) {
  const auto hit_ratio = [](const std::string& policy) {
    PolicyRig rig({.policy = policy});
    for (int round = 0; round < 10; ++round) rig.scan(0, 2 * kSlots);
    return rig.hit_ratio_of([&] {
      for (int round = 0; round < 10; ++round) rig.scan(0, 2 * kSlots);
    });
  };
  EXPECT_EQ(hit_ratio("lru"), 0);
  EXPECT_GE(hit_ratio("tenure"), 0.35);
}

TEST(TenurePolicy, BeatsLruOnAThirdOfItsWrites) {
  constexpr uint64_t kRequests = 40 * kSlots;
  ZipfBlocks blocks(20 * kSlots, 0.8);
  PolicyRig lru({.policy = "lru"});
  const double to_beat = lru.run(blocks, kRequests);
  PolicyRig rig({.policy = "tenure", .budget = share_of_traffic(lru.written() / kRequests / 3)});
  EXPECT_GT(rig.run(blocks, kRequests), to_beat + 0.03);
}

/// Reads of one hot set, amid scattered writes that are never read.
void write_a_log(PolicyRig& rig, uint64_t first, uint64_t blocks) {
  for (uint64_t block = 0; block < blocks; block += 4) {
    rig.write(first + 2 * block, 4);
    rig.read(block / 4 % 256);
  }
}

TEST(TenurePolicy, StopsStoringWritesThatNobodyReads) {
  const auto written = [](const char* admission) {
    PolicyRig rig({.policy = "tenure", .parameters = {{"tenure.admission", admission}}});
    write_a_log(rig, kFarAway, 60 * kSlots);
    return rig.written();
  };
  EXPECT_LT(written("true"), written("false") / 4);
}

TEST(TenurePolicy, AdmitsFirstReadsAgainOnceADiscardMakesRoom) {
  PolicyRig rig({.policy = "tenure", .read_around = false});
  rig.scan(0, 100 * kSlots);
  const auto second_pass = [&](uint64_t first) {
    rig.scan(first, kSlots / 2);
    return rig.hit_ratio_of([&] { rig.scan(first, kSlots / 2); });
  };
  ASSERT_LT(second_pass(kFarAway), 0.5);
  rig.discard(0, 2 * kFarAway);
  EXPECT_EQ(second_pass(3 * kFarAway), 1);
}

TEST(TenurePolicy, CopiesForwardOnlyIfAllowed) {
  const auto copied = [](const char* allowed) {
    PolicyRig rig({.policy = "tenure", .parameters = {{"tenure.copy_forward", allowed}}});
    ZipfBlocks blocks(10 * kSlots, 0.9);
    rig.run(blocks, 10 * kSlots);
    return rig.copied();
  };
  EXPECT_GT(copied("true"), 0U);
  EXPECT_EQ(copied("false"), 0U);
}

TEST(TenurePolicy, RemembersWhatItLearned) {
  PolicyRig first({.policy = "tenure"});
  write_a_log(first, kFarAway, 80 * kSlots);
  PolicyRig taught({.policy = "tenure", .saved_state = first.policy().save()});
  EXPECT_EQ(taught.gauge("rent"), first.gauge("rent"));
  PolicyRig fresh({.policy = "tenure"});
  write_a_log(taught, kFarAway, 10 * kSlots);
  write_a_log(fresh, kFarAway, 10 * kSlots);
  EXPECT_LT(taught.written(), 0.8 * fresh.written());
}

TEST(DarePolicy, MeetsAFeasibleDelta) {
  for (const char* damage : {"0,1", "1", "1,0,1"}) {
    for (const char* delta : {"0.35", "0.5", "0.7"}) {
      PolicyRig rig(
          {.policy = "dare", .parameters = {{"dare.delta", delta}, {"dare.damage", damage}}});
      ZipfBlocks blocks(5 * kSlots, 0.9);
      rig.run(blocks, 15 * kSlots);
      const double excess = 1 - rig.run(blocks, 25 * kSlots) - std::stod(delta);
      EXPECT_LE(excess, 0.03) << damage << ", delta " << delta;
      // A linear term keeps the hottest blocks for long, and those hits cannot be taken back.
      EXPECT_GE(excess, damage[0] == '0' ? -0.03 : -0.06) << damage << ", delta " << delta;
      EXPECT_EQ(rig.gauge("delta_feasible"), 1);
    }
  }
}

TEST(DarePolicy, ALooserDeltaDoesLessDamageAndLetsContainersExpire) {
  PolicyRig tight({.policy = "dare", .parameters = {{"dare.delta", "0.35"}}});
  PolicyRig loose({.policy = "dare", .parameters = {{"dare.delta", "0.6"}}});
  ZipfBlocks blocks(5 * kSlots, 0.9);
  tight.run(blocks, 30 * kSlots);
  loose.run(blocks, 30 * kSlots);
  EXPECT_LT(loose.gauge("modelled_damage"), tight.gauge("modelled_damage") / 2);
  EXPECT_NEAR(loose.gauge("miss_ratio"), 0.6, 0.03);
  EXPECT_LT(loose.stats().cached, blocks_to_bytes(kSlots / 2));
  EXPECT_GT(loose.stats().flash.trimmed, blocks_to_bytes(kSlots));
  EXPECT_EQ(loose.copied(), 0U);

  const PolicyRig restarted({.policy = "dare", .saved_state = loose.policy().save()});
  EXPECT_NE(restarted.policy().save(), PolicyRig({.policy = "dare"}).policy().save());
}

TEST(DarePolicy, SaysSoWhenDeltaIsOutOfReachAndRefusesTheLeastPopular) {
  constexpr uint64_t kRequests = 30 * kSlots;
  PolicyRig rig({.policy = "dare", .parameters = {{"dare.delta", "0.05"}}});
  ZipfBlocks blocks(20 * kSlots, 0.8);
  const double misses = (1 - rig.run(blocks, kRequests)) * kRequests;
  EXPECT_EQ(rig.gauge("delta_feasible"), 0);
  EXPECT_GT(rig.gauge("miss_ratio"), 0.4);
  EXPECT_LT(rig.written(), misses / 2);
}

TEST(PannierPolicy, ProtectsContainersThatAreRead) {
  PolicyRig rig({.policy = "pannier"});
  for (int round = 0; round < 3; ++round) rig.read_each(0, kSlots / 2);
  EXPECT_GE(rig.gauge("protected_containers"), kSlots / 2 / PolicyRig::kContainerSlots);
  rig.scan(kFarAway, 4 * kSlots);
  EXPECT_EQ(rig.read_each(0, kSlots / 2), 1);
}

TEST(PannierPolicy, BreaksUpDivergentContainersAndCopiesTheirHotBlocks) {
  // One block of each container stays hot, which is enough to keep it in the protected segment.
  constexpr uint64_t kHot = 32;
  const auto copied = [](const char* survival) {
    PolicyRig rig({.policy = "pannier", .parameters = {{"pannier.survival", survival}}});
    rig.scan(0, kHot * PolicyRig::kContainerSlots);
    for (uint64_t round = 0; round < 24; ++round) {
      const double hit_ratio = rig.hit_ratio_of([&] {
        for (uint64_t i = 0; i < kHot; ++i) rig.read(i * PolicyRig::kContainerSlots);
      });
      EXPECT_EQ(hit_ratio, 1);
      rig.scan(kFarAway + round * kSlots, kSlots / 8);
    }
    rig.written();
    return rig.copied();
  };
  EXPECT_EQ(copied("1"), kHot);
  EXPECT_EQ(copied("1000"), 0U);
}

TEST(PannierPolicy, AsksMoreReadsOfABlockAsCreditRunsOut) {
  PolicyRig rig({.policy = "pannier", .budget = {BudgetSpec::Kind::kBytesPerSecond, 1 << 20}});
  for (int step = 0; step < 3; ++step) {
    EXPECT_EQ(rig.gauge("throttle_step"), step);
    rig.scan(0, kSlots);  // Each pass raises the ghost counts by one.
    EXPECT_EQ(rig.gauge("throttle_step"), step + 1);
    EXPECT_GT(rig.stats().budget_balance, 0);
  }
}

TEST(RipqPolicy, PromotesLazily) {
  PolicyRig rig({.policy = "ripq"});
  rig.scan(0, 256);
  const double written = rig.written();
  for (int round = 0; round < 3; ++round) {
    for (uint64_t block = 0; block < 256; block += 2) rig.read(block);
  }
  EXPECT_EQ(rig.written(), written) << "a hit writes nothing";

  rig.scan(kFarAway, 10 * kSlots);
  rig.written();
  EXPECT_EQ(rig.copied(), 128U);
  EXPECT_EQ(rig.read_each(0, 256), 0.5);
}

TEST(RipqPolicy, AnOverwriteKeepsThePlaceOfTheOldVersion) {
  PolicyRig rig({.policy = "ripq"});
  for (int round = 0; round < 3; ++round) rig.scan(0, 128);
  for (uint64_t block = 0; block < 256; block += 16) rig.write(block, 16);
  rig.scan(kFarAway, 10 * kSlots);
  EXPECT_EQ(rig.copied(), 0U);
  EXPECT_EQ(rig.read_each(0, 128), 1);
  EXPECT_EQ(rig.read_each(128, 128), 0);
}

TEST(HGreedyPolicy, RaisingHLowersFlashWrites) {
  for (const uint64_t dram_blocks : {uint64_t{0}, kSlots / 8}) {
    double before = INFINITY;
    for (const char* h : {"0", "0.5", "2"}) {
      PolicyRig rig(
          {.policy = "hgreedy", .parameters = {{"hgreedy.h", h}}, .dram_blocks = dram_blocks});
      ZipfBlocks blocks(10 * kSlots, 0.9);
      rig.run(blocks, 20 * kSlots, 0.3);
      EXPECT_LT(rig.written(), before) << "h " << h << ", DRAM " << dram_blocks;
      before = rig.written();
    }
  }
}

TEST(HGreedyPolicy, MovesBlocksBothWaysBetweenTheTiers) {
  constexpr uint64_t kFrames = 64;
  PolicyRig rig({.policy = "hgreedy", .dram_blocks = kFrames});
  const auto dram_hits_in = [&](uint64_t first) {
    const uint64_t before = rig.stats().flash.dram_block_hits;
    EXPECT_EQ(rig.read_each(first, kFrames), 1);
    return rig.stats().flash.dram_block_hits - before;
  };
  for (int round = 0; round < 3; ++round) rig.read_each(0, kFrames);
  EXPECT_EQ(rig.stats().cached, 0_B);
  rig.read_each(kFarAway, kFrames);
  EXPECT_EQ(dram_hits_in(kFarAway), 0U) << "the less popular set starts on flash";

  for (int round = 0; round < 5; ++round) rig.read_each(kFarAway, kFrames);
  EXPECT_EQ(dram_hits_in(kFarAway), kFrames);
  EXPECT_EQ(dram_hits_in(0), 0U) << "the first set went down to flash";
  EXPECT_EQ(rig.stats().cached, blocks_to_bytes(kFrames)) << "no block is in both tiers";
}

TEST(HGreedyPolicy, ResetsLetANewHotSetIn) {
  const auto hit_ratio = [](const char* period) {
    PolicyRig rig(
        {.policy = "hgreedy", .parameters = {{"hgreedy.period", period}}, .dram_blocks = 256});
    for (int round = 0; round < 16; ++round) rig.read_each(0, 256);
    for (int round = 0; round < 24; ++round) rig.read_each(kFarAway, 256);
    const uint64_t before = rig.stats().flash.dram_block_hits;
    rig.read_each(kFarAway, 256);
    return static_cast<double>(rig.stats().flash.dram_block_hits - before) / 256;
  };
  EXPECT_GT(hit_ratio("1"), 0.9);
  EXPECT_LT(hit_ratio("1000"), 0.1);
}

}  // namespace
}  // namespace tenure
