// Shards, and caches of several SSDs.

#include <gmock/gmock.h>

#include <algorithm>
#include <cerrno>

#include "ftl/shards/shared_device.h"
#include "ftl/shards/stripe_map.h"
#include "io/task_group.h"
#include "tests/ftl/rig.h"
#include "tests/ftl/simulator/disk_model.h"

namespace tenure::testing {
namespace {

using namespace std::chrono_literals;
using ::testing::HasSubstr;

constexpr uint64_t kStripeBlocks = 4;

/// The first blocks of `count` stripes of one shard.
std::vector<uint64_t> stripes_of(const Rig& rig, size_t shard, size_t count) {
  const StripeMap map(rig.plan.table);
  std::vector<uint64_t> firsts;
  for (uint64_t block = 0; firsts.size() < count; block += kStripeBlocks) {
    if (map.shard_of(Offset{block * kBlockSize}) == shard) firsts.push_back(block);
  }
  return firsts;
}

Result<CachePlan> plan_for(const std::vector<Bytes>& sizes, const FormatRequest& request) {
  std::vector<DeviceInfo> ssds;
  ssds.reserve(sizes.size());
  for (const Bytes size : sizes) ssds.push_back({.name = "ssd", .size = size});
  return CachePlan::fit(ssds, request);
}

TEST(Plan, ShardsFollowSizeAndCores) {
  EXPECT_EQ(plan_for({40_GiB}, {.cores = 32})->shards(), 1);
  EXPECT_EQ(plan_for({200_GiB}, {.cores = 32})->shards(), 6);
  EXPECT_EQ(plan_for({2000_GiB}, {.cores = 4})->shards(), 4);
  EXPECT_EQ(plan_for({8000_GiB}, {.cores = 1})->shards(), 8);
  EXPECT_EQ(plan_for({2000_GiB, 2000_GiB}, {.cores = 64, .mirror = true})->shards(), 16);
}

TEST(Plan, WhatCannotBeIsRefusedWithItsFix) {
  EXPECT_THAT(plan_for({1_GiB}, {.mirror = true}).status().message(), HasSubstr("--cache twice"));
  EXPECT_THAT(plan_for({1_GiB, 1_GiB}, {.shards = 1}).status().message(),
              HasSubstr("from 2 to 64"));
  EXPECT_THAT(plan_for({64_MiB}, {.shards = 32}).status().message(), HasSubstr("fewer --shards"));
  EXPECT_THAT(plan_for({1_GiB, 1_GiB}, {.endurance = {1_GiB}}).status().message(),
              HasSubstr("once for each"));
}

TEST(Plan, StripesFollowEnduranceAndNotSize) {
  const CachePlan plan =
      plan_for({100_GiB, 400_GiB}, {.shards = 5, .endurance = {3000_GiB, 1000_GiB}}).or_throw();
  const StripeMap map(plan.table);
  int on_first = 0;
  for (uint64_t stripe = 7000; stripe < 7400; ++stripe)
    on_first += plan.member_of(map.shard_of(Offset{} + 4_MiB * stripe)) == 0 ? 1 : 0;
  EXPECT_NEAR(on_first, 300, 3);
}

TEST(Plan, TheMapOfStripesNeverChanges) {
  const StripeMap map({.rows = {{0, 1}, {0, 1}, {1, 2}}});
  std::string shards;
  for (uint64_t stripe = 0; stripe < 12; ++stripe)
    shards += std::to_string(map.shard_of(Offset{} + 4_MiB * stripe));
  EXPECT_EQ(shards, "020210212202");
}

TEST(Shards, ThoseThatWaitShareAFlushOfTheSsd) {
  Rig rig(Mode::kWriteBack, {.shards = 4});
  ASSERT_OK(rig.open());
  rig.flash.behaviour().stall = [] { return 1ms; };
  ASSERT_OK(rig.write(0, 64, 1));
  const uint64_t before = rig.flash.counters().flushes;
  ASSERT_OK(rig.flush());
  EXPECT_LE(rig.flash.counters().flushes - before, 2);
  ASSERT_OK(rig.crash_and_open());
  EXPECT_EQ(rig.stats().dirty, blocks_to_bytes(64));
  EXPECT_EQ(rig.read(0, 64), all(64, 1));
}

TEST(Shards, AFlushAndAFuaVisitOnlyTheShardsThatTheyConcern) {
  Rig rig(Mode::kWriteBack, {.members = 2});
  ASSERT_OK(rig.open());
  const uint64_t on_first = stripes_of(rig, 0, 1)[0];
  const Offset on_second{stripes_of(rig, 1, 1)[0] * kBlockSize};
  const uint64_t second_before = rig.ssd(1).counters().flushes;
  ASSERT_OK(rig.write(on_first, 1, 1));
  ASSERT_OK(rig.flush());
  EXPECT_EQ(rig.ssd(1).counters().flushes, second_before);

  ASSERT_OK(rig.write(on_first, 1, 2));
  const uint64_t first_before = rig.ssd(0).counters().flushes;
  const AlignedBuffer data(kBlockSize);
  ASSERT_OK(rig.loop.run(rig.cache->write(rig.id(), on_second, data.span(), Durability::kDurable)));
  EXPECT_EQ(rig.ssd(0).counters().flushes, first_before);
  EXPECT_EQ(rig.ssd(1).counters().flushes, second_before + 1);
}

TEST(Shards, AFailedFlushOfTheDiskReachesTheShardWhoseWritesItLost) {
  Rig rig(Mode::kWriteThrough, {.shards = 2});
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.write(stripes_of(rig, 0, 1)[0], 1, 1));
  Rig::fail(rig.disk(), [](DeviceOp op, Extent) { return op == DeviceOp::kFlush; });
  const AlignedBuffer data(kBlockSize);
  const Offset other{stripes_of(rig, 1, 1)[0] * kBlockSize};
  EXPECT_FALSE(
      rig.loop.run(rig.cache->write(rig.id(), other, data.span(), Durability::kDurable)).ok());
  Rig::heal(rig.disk());
  EXPECT_FALSE(rig.flush().ok());
  EXPECT_FALSE(rig.flush().ok());
}

TEST(Shards, AFlushThatSpansThemFlushesTheDiskOnce) {
  Rig rig(Mode::kWriteThrough, {.shards = 4});
  ASSERT_OK(rig.open());
  rig.disk().behaviour().stall = [] { return 1ms; };
  ASSERT_OK(rig.write(1000, 64, 1));
  const uint64_t before = rig.disk().counters().flushes;
  ASSERT_OK(rig.flush());
  EXPECT_EQ(rig.disk().counters().flushes - before, 1);
}

TEST(Shards, TheStripesOfALongDiscardReachTheDiskAsOne) {
  Rig rig;
  std::vector<Extent> discards;
  Rig::fail(rig.disk(), [&](DeviceOp, Extent extent) { return discards.push_back(extent), false; });
  SharedDevice shared(rig.loop, rig.disk());
  SharedDevice::Port even(shared, {{}, 8_MiB}, 0);
  SharedDevice::Port odd(shared, {{}, 8_MiB}, 0);
  TaskGroup stripes(rig.loop);
  for (const uint64_t stripe : {0, 2, 6, 1, 3})
    stripes.spawn((stripe % 2 == 0 ? even : odd).discard({Offset{} + 1_MiB * stripe, 1_MiB}));
  ASSERT_OK(rig.loop.run(stripes.join()));
  EXPECT_EQ(discards, (std::vector<Extent>{{{}, 4_MiB}, {Offset{} + 6_MiB, 1_MiB}}));
}

TEST(Shards, OneThatCannotBeReadDoesNotLockInTheOthersData) {
  Rig rig(Mode::kWriteBack, {.shards = 2});
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.write(0, 32, 1));
  ASSERT_OK(rig.stop());
  const Extent slice = rig.plan.slice_of(1);
  Rig::fail(rig.flash, [&](DeviceOp op, Extent extent) {
    return op == DeviceOp::kRead && extent.offset >= slice.offset;
  });
  EXPECT_THAT(rig.open().message(), HasSubstr("bring it back"));
  EXPECT_THAT(rig.check().unusable, ::testing::ElementsAre(HasSubstr("shard 1")));

  rig.options.mode = Mode::kWriteThrough;
  rig.options.offline = rig.options.force = true;
  ASSERT_OK(rig.open());
  EXPECT_THAT(rig.loop.run(rig.cache->destage_all()).status.message(), HasSubstr("bring it back"));
  EXPECT_FALSE(rig.loop.run(rig.cache->detach(rig.id(), true)).write_out.status.ok());
  ASSERT_OK(rig.stop());
  EXPECT_EQ(rig.on_disk(stripes_of(rig, 0, 1)[0], 1), all(1, 1));

  Rig::heal(rig.flash);
  rig.options.offline = rig.options.force = false;
  ASSERT_OK(rig.open());
  EXPECT_EQ(rig.read(0, 32), all(32, 1));
}

TEST(Shards, ABusyShardMaySpendTheWholeBudgetAndNoMore) {
  Rig rig(Mode::kWriteThrough, {.shards = 4});
  constexpr double kRate = 32 << 10;
  rig.options.budget = {BudgetSpec::Kind::kBytesPerSecond, kRate};
  ASSERT_OK(rig.open());
  const std::vector<uint64_t> busy = stripes_of(rig, 2, 120);
  const auto work = [&](int seconds) {
    for (int tick = 0; tick < seconds * 10; ++tick) {
      rig.read(busy[static_cast<size_t>(tick) % busy.size()], kStripeBlocks);
      rig.pass(100ms);
    }
    return static_cast<double>(rig.stats().flash.total_written().count);
  };
  const double at_first = work(48);  // That uses up what a new cache starts with.
  EXPECT_NEAR((work(120) - at_first) / 120, kRate, 0.15 * kRate);
}

TEST(Shards, ADetachThatOneShardCannotFinishDetachesNone) {
  Rig rig(Mode::kWriteBack, {.shards = 2});
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.write(0, 16, 1));
  const Offset bad{stripes_of(rig, 1, 1)[0] * kBlockSize};
  Rig::fail(rig.disk(), [&](DeviceOp op, Extent extent) {
    return op == DeviceOp::kWrite && extent.offset <= bad && bad < extent.end();
  });
  EXPECT_FALSE(rig.loop.run(rig.cache->detach(rig.id(), false)).write_out.status.ok());
  EXPECT_EQ(rig.read(0, 16), all(16, 1));
  Rig::heal(rig.disk());
  EXPECT_OK(rig.loop.run(rig.cache->detach(rig.id(), false)).write_out.status);
  EXPECT_EQ(rig.on_disk(0, 16), all(16, 1));
}

TEST(Members, OneThatFailsWithNothingDirtyCostsOnlyItsStripes) {
  Rig rig(Mode::kWriteThrough, {.members = 2});
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.write(0, 128, 1));
  ASSERT_OK(rig.loop.run(rig.cache->drain()));
  Rig::fail_everything(rig.ssd(1));
  ASSERT_OK(rig.write(0, 128, 2));
  ASSERT_OK(rig.flush());
  EXPECT_EQ(rig.read(0, 128), all(128, 2));
  EXPECT_NEAR(rig.hits(0, 128), 64, 8);
  EXPECT_FALSE(rig.stats().flash_failed);
  EXPECT_EQ(rig.stats().ssds[0].state, SsdStats::State::kInService);
  EXPECT_EQ(rig.stats().ssds[1].state, SsdStats::State::kFailed);

  ASSERT_OK(rig.stop());
  Rig::heal(rig.ssd(1));
  ASSERT_OK(rig.open());
  EXPECT_NEAR(rig.hits(0, 128), 64, 8);
  EXPECT_EQ(rig.read(0, 128), all(128, 2));
}

TEST(Members, AMissingOneIsNamedAndIsNeededOnlyForItsDirtyData) {
  for (const Mode mode : {Mode::kWriteThrough, Mode::kWriteBack}) {
    Rig rig(mode, {.members = 2});
    ASSERT_OK(rig.open());
    ASSERT_OK(rig.write(0, 32, 1));
    ASSERT_OK(rig.stop());
    rig.given.pop_back();
    EXPECT_THAT(rig.open().message(), HasSubstr("member 2 of the 2"));
    rig.given.push_back({"flash1", nullptr, Status(ENXIO, "flash1 is gone")});
    if (mode == Mode::kWriteBack) {
      EXPECT_THAT(rig.open().message(),
                  ::testing::AllOf(HasSubstr("flash1 is gone"), HasSubstr("dirty data")));
    } else {
      ASSERT_OK(rig.open());
      EXPECT_EQ(rig.read(0, 32), all(32, 1));
    }
  }
}

TEST(Members, UseOfTheBareDiskIsSeenInTheStripesOfOneThatIsMissing) {
  Rig rig(Mode::kWriteThrough, {.members = 2});
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.stop());
  rig.given[0] = {"flash", nullptr, Status(ENXIO, "it is gone")};
  rig.options.mode = Mode::kWriteBack;
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.write(stripes_of(rig, 1, 1)[0], 1, 1));
  ASSERT_OK(rig.stop());
  rig.write_disk_directly(0, 1, 2);
  EXPECT_THAT(rig.open().message(), HasSubstr("was changed"));
}

TEST(Members, AStaleOrForeignOneIsNamed) {
  Rig rig(Mode::kWriteBack, {.members = 2});
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.write(0, 32, 1));
  ASSERT_OK(rig.flush());
  const std::vector<std::byte> old(rig.ssd(1).contents().begin(), rig.ssd(1).contents().end());
  ASSERT_OK(rig.write(0, 32, 2));
  ASSERT_OK(rig.stop());
  std::ranges::copy(old, rig.ssd(1).contents().begin());
  EXPECT_THAT(rig.open().message(), HasSubstr("flash1: this is an older copy"));
  ASSERT_OK(rig.loop.run(format_cache(rig.ssd(1), rig.layout, CacheId{7})));
  EXPECT_THAT(rig.open().message(), HasSubstr("flash1 is of cache 0000000000000007"));
}

TEST(Members, OneThatWearsFasterIsHeldBackUntilTheOthersCatchUp) {
  Rig rig(Mode::kWriteThrough, {.data = 256_KiB, .container = 32_KiB, .members = 2});
  ASSERT_OK(rig.open());
  const auto load = [&](size_t shard, int rounds) {
    const std::vector<uint64_t> stripes = stripes_of(rig, shard, 60);
    const Bytes before = rig.stats().ssds[shard].written;
    for (int round = 0; round < rounds; ++round) {
      for (const uint64_t first : stripes) rig.read(first, kStripeBlocks);
      rig.pass(1s);
    }
    return rig.stats().ssds[shard].written - before;
  };
  const Bytes freely = load(0, 1);
  load(0, 2);
  EXPECT_TRUE(rig.stats().ssds[0].held_back);
  EXPECT_LT(load(0, 1), freely / 3);
  for (int round = 0; round < 10 && rig.stats().ssds[0].held_back; ++round) load(1, 1);
  EXPECT_FALSE(rig.stats().ssds[0].held_back);
}

}  // namespace
}  // namespace tenure::testing
