#include <gmock/gmock.h>

#include <map>
#include <set>

#include "policies/offline/container_packer.h"
#include "policies/offline/ssd_model.h"
#include "policies/offline/unit_cache.h"
#include "tests/policies/offline/sequences.h"

namespace tenure {
namespace {

TEST(SsdModelTest, SpareSpaceComesInWholeUnits) {
  EXPECT_EQ(FlashGeometry::with_spare(6400, 64, 0.07).units, 107U);
  EXPECT_EQ(FlashGeometry::with_spare(6400, 64, 0).units, 101U);
  EXPECT_EQ(FlashGeometry::with_spare(1, 64, 0.07).units, 2U);
}

TEST(SsdModelTest, SequentialOverwritesNeedNoCopies) {
  SsdModel drive(FlashGeometry::with_spare(6400, 64, 0.07));
  for (uint32_t page = 0; page < 64000; ++page) drive.write(page % 6400);
  EXPECT_EQ(drive.gc_writes(), 0U);
  EXPECT_EQ(drive.erasures(), 1000U - 107U);
}

double amplification_of_random_writes(uint32_t pages_in_use) {
  constexpr uint32_t kPages = 51200;
  SsdModel drive(FlashGeometry::with_spare(kPages, 256, 0.25));
  for (uint32_t page = 0; page < kPages; ++page) drive.write(page);
  for (uint32_t page = pages_in_use; page < kPages; ++page) drive.trim(page);
  Random random(1);
  const auto churn = [&] {
    for (uint32_t count = 0; count < 4 * kPages; ++count) drive.write(random.below(pages_in_use));
  };
  churn();
  const uint64_t before = drive.gc_writes();
  churn();
  return 1 + static_cast<double>(drive.gc_writes() - before) / (4 * kPages);
}

TEST(SsdModelTest, RandomWritesAmplifyAsTheoryHasItAndTrimAddsSpareSpace) {
  // With r physical pages for each valid one, a victim's valid share v solves v = exp(-r(1 - v)),
  // and the amplification is 1 / (1 - v). Greedy cleaning of finite units does a little better.
  EXPECT_NEAR(amplification_of_random_writes(51200), 2.69, 0.06);
  EXPECT_NEAR(amplification_of_random_writes(32000), 1.255, 0.02);
}

TEST(UnitCacheTest, EveryPolicyReportsWhatItHoldsAndUsesAllItsRoom) {
  Random random(1);
  for (size_t policy = 0; policy < kUnitPolicyNames.size(); ++policy) {
    for (const uint32_t capacity : {1U, 2U, 7U, 30U}) {
      const BlockSequence sequence = random_sequence(random, 4000, 90, 0.5);
      const auto cache = make_unit_cache(static_cast<UnitPolicy>(policy), capacity, 90);
      std::set<uint32_t> held;
      for (Step now = 0; now < sequence.size(); ++now) {
        const uint32_t block = sequence.blocks[now];
        if (sequence.ops[now] == BlockOp::kDiscard) {
          ASSERT_EQ(cache->remove(block), held.erase(block) == 1);
          continue;
        }
        const UnitCache::Outcome outcome = cache->access(block);
        ASSERT_EQ(outcome.hit, held.contains(block)) << kUnitPolicyNames.at(policy);
        ASSERT_EQ(outcome.evicted.has_value(), !outcome.hit && held.size() == capacity);
        ASSERT_TRUE(!outcome.evicted || held.erase(*outcome.evicted) == 1);
        held.insert(block);
      }
    }
  }
}

/// Follows a packer's moves with version numbers for data, and checks every hit.
void play_packer(const BlockSequence& sequence, ContainerPacker& packer, FlashGeometry geometry) {
  std::vector<Step> newest(sequence.distinct_blocks, kNoStep);
  std::map<uint32_t, Step> buffer;
  std::map<uint32_t, std::vector<Step>> containers;
  const auto on_page = [&](uint32_t page) {
    return containers.at(page / geometry.pages_per_unit).at(page % geometry.pages_per_unit);
  };
  while (!packer.done()) {
    Step& version = newest[sequence.blocks[packer.now()]];
    if (sequence.ops[packer.now()] != BlockOp::kRead || version == kNoStep) version = packer.now();
    if (const std::optional<uint32_t> stay = packer.hit()) {
      const std::optional<uint32_t> page = packer.page_of(*stay);
      ASSERT_EQ(page ? on_page(*page) : buffer.at(*stay), version);
    }
    const ContainerPacker::Moves& moves = packer.step();
    for (const uint32_t stay : moves.dropped) ASSERT_EQ(buffer.erase(stay), 1U);
    if (moves.stored) buffer[*moves.stored] = version;
    for (const ContainerPacker::Copy& copy : moves.copied) buffer[copy.stay] = on_page(copy.page);
    for (const uint32_t container : moves.erased) ASSERT_EQ(containers.erase(container), 1U);
    for (const ContainerPacker::Seal& seal : moves.sealed) {
      ASSERT_TRUE(seal.container < geometry.units && !containers.contains(seal.container));
      for (const uint32_t stay : seal.stays) {
        containers[seal.container].push_back(buffer.extract(stay).mapped());
      }
    }
  }
}

TEST(ContainerPackerTest, ServesAllOfMinsHitsWithEverySwitchEitherWay) {
  Random random(2);
  const FlashGeometry geometry = FlashGeometry::with_spare(46, 4, 0);
  for (unsigned switches = 0; switches < 32; ++switches) {
    const auto on = [switches](unsigned bit) { return (switches >> bit & 1U) != 0; };
    const BlockSequence sequence = random_sequence(random, 3000, 300, 0.2);
    const Schedule stays = with_hits(Belady(sequence, 46).read_around(), on(0) ? 1 : 0);
    ContainerPacker packer(sequence, stays, geometry,
                           {.foresight = {.trim = on(1), .copy_forward_reduction = on(2)},
                            .buffer_containers = on(3) ? 3U : 1U,
                            .sort_by_eviction = on(4)});
    ASSERT_NO_FATAL_FAILURE(play_packer(sequence, packer, geometry)) << switches;
    EXPECT_EQ(packer.counts().hits, total_hits(stays));
    EXPECT_GT(packer.counts().copies, 0U);
  }
}

TEST(ContainerPackerTest, EachTechniqueSavesErasures) {
  Random random(3);
  const BlockSequence crowded = random_sequence(random, 60'000, 6000, 0.2);
  const auto erasures = [](const BlockSequence& sequence, uint32_t hits, PackerOptions options) {
    const Schedule stays = with_hits(Belady(sequence, 512).read_around(), hits);
    ContainerPacker packer(sequence, stays, FlashGeometry::with_spare(512, 16, 0.07), options);
    while (!packer.done()) packer.step();
    return packer.counts().erasures;
  };
  const PackerOptions without_cfr{.foresight = {.copy_forward_reduction = false}};
  EXPECT_LT(erasures(crowded, 1, without_cfr), erasures(crowded, 0, without_cfr));
  EXPECT_LT(erasures(crowded, 1, {}), erasures(crowded, 1, without_cfr));
  EXPECT_LT(erasures(crowded, 1, {}), erasures(crowded, 1, {.sort_by_eviction = false}));

  // TRIM matters only where a dead block is not replaced at once.
  const BlockSequence roomy = random_sequence(random, 20'000, 1000, 0.6);
  EXPECT_LT(erasures(roomy, 1, {}), erasures(roomy, 1, {.foresight = {.trim = false}}));
}

}  // namespace
}  // namespace tenure
