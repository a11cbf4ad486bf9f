#include "policies/offline/object_tiers.h"

#include <gtest/gtest.h>

#include "policies/offline/tier_costs.h"
#include "tests/policies/offline/sequences.h"

namespace tenure {
namespace {

/// Objects of 1 to 16 KiB. Those with an odd number are written as often as they are read.
ObjectSequence mixed_objects() {
  Random random(4);
  ObjectSequence sequence;
  for (int object = 0; object < 400; ++object)
    sequence.sizes.push_back(1_KiB * (1 + random.below(16)));
  for (const uint32_t object : random_sequence(random, 40'000, 400, 0).blocks) {
    sequence.requests.push_back({.object = object, .write = object % 2 == 1 && random.chance(0.5)});
  }
  return sequence;
}

TEST(HGreedyObjectsTest, RaisingHMovesWritesOutOfNvm) {
  const ObjectSequence sequence = mixed_objects();
  for (const auto run : {run_hgreedy_online, run_hgreedy_offline}) {
    const auto nvm_writes = [&](double h) {
      return run(sequence, {.dram = 400_KiB, .nvm = 1600_KiB, .h = h})[raw(Tier::kNvm)].writes;
    };
    EXPECT_LT(nvm_writes(2), nvm_writes(0) / 2);
  }
}

TEST(HGreedyObjectsTest, SmallObjectsGoToDramAndOnlineComesNearOffline) {
  const ObjectSequence sequence = mixed_objects();
  const TierOptions options{.dram = 400_KiB, .nvm = 1600_KiB, .h = 0};
  const TierUsage online = run_hgreedy_online(sequence, options);
  const TierUsage offline = run_hgreedy_offline(sequence, options);
  EXPECT_LT(online[0].read_bytes / online[0].reads, online[1].read_bytes / online[1].reads);
  EXPECT_LE(offline[0].moved_in, options.dram);
  EXPECT_LE(offline[1].moved_in, options.nvm);
  EXPECT_GT(online[2].reads, offline[2].reads);
  EXPECT_LT(online[2].reads, offline[2].reads * 5 / 4);
}

TEST(HGreedyObjectsTest, ObjectsMigrateBothWaysAndAResetDropsIdleOnes) {
  ObjectSequence sequence{.sizes = {4_KiB, 4_KiB, 1_MiB}};
  for (const uint32_t object : {0, 1, 1, 1, 2, 2, 1, 1, 0}) sequence.requests.push_back({object});
  const TierUsage kept = run_hgreedy_online(sequence, {.dram = 4_KiB, .nvm = 4_KiB});
  EXPECT_EQ(kept[raw(Tier::kDram)].reads, 3U);
  EXPECT_EQ(kept[raw(Tier::kNvm)].reads, 2U);
  EXPECT_EQ(kept[raw(Tier::kNvm)].moved_in, 8_KiB);
  const TierUsage reset =
      run_hgreedy_online(sequence, {.dram = 4_KiB, .nvm = 4_KiB, .reset_requests = 4});
  EXPECT_EQ(reset[raw(Tier::kNvm)].reads, 1U);
}

TEST(HGreedyObjectsTest, CostsFollowThePapersDeviceTable) {
  TierUsage usage;
  usage[raw(Tier::kDram)] = {.reads = 1, .read_bytes = {75'000'000}};
  usage[raw(Tier::kNvm)] = {.writes = 1, .written_bytes = {2'100'000'000}};
  const Bytes dram{1'000'000'000};
  const Bytes nvm{7'000'000'000};
  const TierCosts costs = model_tier_costs(usage, dram, nvm, std::chrono::seconds(432));
  EXPECT_NEAR(*costs.access_seconds, (75e-9 + 1e-3 + 10e-6 + 1) / 2, 1e-12);
  EXPECT_NEAR(*costs.watts, 1.7 + (0.06 + 16.8) / 432, 1e-9);
  EXPECT_NEAR(*costs.nvm_writes_per_day, 60, 1e-9);
  EXPECT_NEAR(*costs.cost_ratio, (1 + 2 * 7.0 / 8) / 8, 1e-9);
  EXPECT_FALSE(model_tier_costs(usage, dram, nvm, std::nullopt).watts);
}

}  // namespace
}  // namespace tenure
