// How the default policy spends the disk's time, seen through the real engine.

#include <gtest/gtest.h>

#include "policies/online/tenure/sampled_lru.h"
#include "tests/policies/policy_rig.h"

namespace tenure {
namespace {

constexpr uint64_t kDiskBlocks = 100'000'000;

/// Reads clusters of four blocks, `step` apart, each at a new place. Returns the blocks that were
/// read around for each request.
double read_clusters(PolicyRig& rig, Random& random, int64_t step, int clusters = 1000) {
  const uint64_t before = rig.stats().read_around.fetched_blocks;
  for (int cluster = 0; cluster < clusters; ++cluster) {
    uint64_t block = 1000 + random.below(kDiskBlocks);
    for (int i = 0; i < 4; ++i) {
      rig.read(step == 0 ? random.below(kDiskBlocks) : block);
      block += static_cast<uint64_t>(step);
    }
  }
  return static_cast<double>(rig.stats().read_around.fetched_blocks - before) / (4.0 * clusters);
}

TEST(TenureReadAround, LearnsEitherDirection) {
  for (const int64_t step : {3, -3}) {
    PolicyRig rig({.policy = "tenure"});
    Random random(1);
    read_clusters(rig, random, step);
    EXPECT_GT(rig.hit_ratio_of([&] { read_clusters(rig, random, step, 250); }), 0.7) << step;
  }
}

TEST(TenureReadAround, StopsWhenTheLoadTurnsRandomAndResumesAfter) {
  PolicyRig rig({.policy = "tenure"});
  Random random(1);
  EXPECT_GT(read_clusters(rig, random, 2), 0.7);
  read_clusters(rig, random, 0, 1500);
  EXPECT_LT(read_clusters(rig, random, 0, 250), 0.2);
  read_clusters(rig, random, 2);
  EXPECT_GT(rig.hit_ratio_of([&] { read_clusters(rig, random, 2, 250); }), 0.7);
}

TEST(TenureReadAround, LeavesToTheDiskWhatItReadsAheadByItself) {
  const auto fetched = [](int64_t step) {
    PolicyRig rig({.policy = "tenure", .disk_cost = {.read_ahead = 128_KiB}});
    Random random(1);
    read_clusters(rig, random, step);
    return read_clusters(rig, random, step, 250);
  };
  EXPECT_LT(fetched(3), 0.2);
  EXPECT_GT(fetched(-3), 0.7);
}

TEST(TenureDiskTime, PrefersBlocksThatSaveASeekEach) {
  // Two sets, each nearly the cache's size. The one that is read 16 blocks at a time has half as
  // many block reads again.
  constexpr uint64_t kSet = PolicyRig::kSlots * 3 / 4;
  const auto hit_ratio_of_singles = [](DiskCost cost) {
    PolicyRig rig({.policy = "tenure", .disk_cost = cost, .read_around = false});
    Random random(1);
    double hit_ratio = 0;
    for (int round = 0; round < 150; ++round) {
      hit_ratio += (rig.read_uniform(0, kSet, 256) - hit_ratio) / 8;
      for (int i = 0; i < 24; ++i) rig.read(kDiskBlocks + random.below(kSet / 16) * 32, 16);
    }
    return hit_ratio;
  };
  EXPECT_GT(hit_ratio_of_singles({}), 0.85);
  EXPECT_LT(hit_ratio_of_singles({.latency = {}}), 0.7);
}

TEST(SampledLru, EstimatesTheMissesOfAUniformLoad) {
  constexpr uint64_t kBlocks = 1U << 15U;
  SampledLru lru(kBlocks);
  Random random(1);
  uint64_t misses = 0;
  for (uint64_t i = 0; i < 20 * kBlocks; ++i) {
    const uint32_t missed = lru.access(BlockKey::from_bits(random.below(2 * kBlocks)));
    if (i >= 4 * kBlocks) misses += missed;
  }
  EXPECT_NEAR(static_cast<double>(misses) / (16 * kBlocks), 0.5, 0.04);
}

}  // namespace
}  // namespace tenure
