#include <gmock/gmock.h>

#include "base/large_array.h"
#include "io/task_group.h"
#include "tests/ftl/rig.h"
#include "tests/ftl/simulator/disk_model.h"

namespace tenure::testing {
namespace {

using namespace std::chrono_literals;

Bytes flash_written(const Rig& rig, WriteCause cause) {
  return rig.stats().flash.written[raw(cause)];
}

TEST(CacheTest, EachModeStoresWhatItShould) {
  struct Expected {
    Mode mode;
    uint64_t hits_after_write;
    uint64_t hits_after_read;
    int on_disk;
  };
  for (const Expected& expected : {Expected{Mode::kWriteThrough, 8, 8, 1},
                                   {Mode::kWriteBack, 8, 8, 0},
                                   {Mode::kWriteAround, 0, 8, 1},
                                   {Mode::kPassThrough, 0, 0, 1}}) {
    SCOPED_TRACE(mode_name(expected.mode));
    Rig rig(expected.mode);
    ASSERT_OK(rig.open());
    ASSERT_OK(rig.write(0, 8, 1));
    EXPECT_EQ(rig.on_disk(0, 8), all(8, expected.on_disk));
    EXPECT_EQ(rig.hits(0, 8), expected.hits_after_write);
    EXPECT_EQ(rig.hits(0, 8), expected.hits_after_read);
    EXPECT_EQ(rig.read(0, 8), all(8, 1));
  }
}

TEST(CacheTest, RefusesRequestsOutsideTheVolumeOrItsSectors) {
  Rig rig;
  ASSERT_OK(rig.open());
  AlignedBuffer data(kBlockSize);
  const auto read = [&](uint64_t offset, size_t size) {
    return rig.loop.run(rig.cache->read(rig.id(), Offset{offset}, data.span().first(size))).code();
  };
  EXPECT_EQ(read((8_MiB).count - 512, 512), 0);
  EXPECT_EQ(read(0, 0), 0);
  EXPECT_EQ(read((8_MiB).count - 512, 1024), EINVAL);
  EXPECT_EQ(read(UINT64_MAX - 511, 1024), EINVAL);
  EXPECT_EQ(read(100, 512), EINVAL);
  EXPECT_EQ(rig.loop.run(rig.cache->flush(VolumeId{9})).code(), ENODEV);
}

TEST(CacheTest, LargeUnalignedRequestsFromUnalignedBuffers) {
  Rig rig(Mode::kWriteBack);
  ASSERT_OK(rig.open());
  const Offset offset{3 * kSectorSize};
  std::vector<std::byte> written((5_MiB).count + 1);
  std::vector<std::byte> read(written.size());
  fill_sectors(std::span(written).subspan(1), offset, 5);
  ASSERT_OK(rig.loop.run(rig.cache->write(rig.id(), offset, std::span(written).subspan(1))));
  ASSERT_OK(rig.loop.run(rig.cache->read(rig.id(), offset, std::span(read).subspan(1))));
  EXPECT_TRUE(written == read);
}

TEST(CacheTest, NeighbouringBlocksAreOneDeviceRequest) {
  Rig rig(Mode::kWriteThrough, {.data = 4_MiB, .container = 256_KiB});
  ASSERT_OK(rig.open());
  AlignedBuffer data((256_KiB).count);
  const uint64_t at_start = rig.disk().counters().reads;
  ASSERT_OK(rig.loop.run(rig.cache->read(rig.id(), Offset{}, data.span())));
  EXPECT_EQ(rig.disk().counters().reads, at_start + 1);
  ASSERT_OK(rig.loop.run(rig.cache->drain()));
  const uint64_t before = rig.flash.counters().reads;
  ASSERT_OK(rig.loop.run(rig.cache->read(rig.id(), Offset{}, data.span())));
  EXPECT_EQ(rig.flash.counters().reads, before + 1);
  EXPECT_EQ(rig.disk().counters().reads, at_start + 1);
}

TEST(CacheTest, AnOverwriteInRamCostsNoFlashWrite) {
  Rig rig;
  ASSERT_OK(rig.open());
  for (int version = 1; version <= 50; ++version) ASSERT_OK(rig.write(3, 1, version));
  ASSERT_OK(rig.loop.run(rig.cache->drain()));
  EXPECT_EQ(flash_written(rig, WriteCause::kClientWrite), 4_KiB);
  EXPECT_EQ(rig.read(3, 1), all(1, 50));
}

TEST(CacheTest, CountersAgreeWithTheDeviceAndWearIsEven) {
  for (const bool trim : {true, false}) {
    Rig rig;
    rig.options.trim = trim;
    const SimDevice::Counters formatted = rig.flash.counters();
    ASSERT_OK(rig.open());
    for (int round = 0; round < 3; ++round) rig.read(0, 2048);
    ASSERT_OK(rig.loop.run(rig.cache->drain()));
    const CacheStats stats = rig.stats();
    EXPECT_EQ(stats.flash.total_written(), rig.flash.counters().written - formatted.written);
    EXPECT_EQ(stats.flash.trimmed, rig.flash.counters().discarded - formatted.discarded);
    EXPECT_EQ(stats.flash.trimmed >= rig.layout.container_size * stats.flash.erasures, trim);
    EXPECT_GT(stats.flash.erasures, 300);
    EXPECT_LE(stats.max_erase_count, stats.flash.erasures / rig.layout.data_containers + 2);

    ASSERT_OK(rig.stop());
    ASSERT_OK(rig.open());
    EXPECT_EQ(rig.stats().lifetime_erasures, stats.lifetime_erasures);
    EXPECT_GT(rig.stats().lifetime_written, stats.lifetime_written);
  }
}

TEST(CacheTest, MissesDoNotWaitForFlash) {
  Rig rig;
  ASSERT_OK(rig.open());
  rig.flash.behaviour().max_latency = 1h;
  const Instant start = rig.loop.now();
  rig.read(0, 1000);
  EXPECT_EQ(rig.loop.now(), start);
  EXPECT_GT(rig.stats().flash.skipped_for_room, 500);
}

TEST(CacheTest, ReclaimsShareFlushesThatTakeTime) {
  Rig rig(Mode::kWriteThrough, {.data = 32_MiB, .container = 256_KiB, .disk = 64_MiB});
  ASSERT_OK(rig.open());
  rig.read(0, 8192);
  rig.flash.behaviour().max_latency = 5ms;
  rig.disk().behaviour().max_latency = 100us;
  const FlashCounters before = rig.stats().flash;
  rig.read(8192, 8192);
  const FlashCounters after = rig.stats().flash;
  EXPECT_LT(after.skipped_for_room - before.skipped_for_room, 8192 / 16);
  EXPECT_GT(after.erasures - before.erasures, 120);
  EXPECT_LT(after.flushes - before.flushes, (after.erasures - before.erasures) / 2);
}

TEST(CacheTest, ACleanStopRestartsWarmUnderAnyPolicy) {
  Rig rig;
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.write(0, 100, 1));
  for (const std::string& name : online_policy_names()) {
    ASSERT_OK(rig.stop());
    rig.options.policy = online_policy(name);
    ASSERT_OK(rig.open());
    EXPECT_TRUE(rig.stats().recovery.clean_stop);
    EXPECT_EQ(rig.hits(0, 100), 100) << name;
  }
}

TEST(CacheTest, ACrashInWriteThroughKeepsWhatWasNotBeingWritten) {
  Rig rig;
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.write(0, 64, 1));
  rig.read(512, 64);
  rig.pass(20s);
  ASSERT_OK(rig.write(512, 1, 2));
  ASSERT_OK(rig.crash_and_open());
  EXPECT_FALSE(rig.stats().recovery.clean_stop);
  EXPECT_EQ(rig.stats().dirty, 0_B);
  EXPECT_EQ(rig.hits(0, 64), 64);
  EXPECT_EQ(rig.hits(512, 1), 0);
  EXPECT_EQ(rig.hits(513, 63), 63);
}

TEST(CacheTest, WriteThroughNeedsNoFlashWritePerFlush) {
  Rig rig;
  ASSERT_OK(rig.open());
  const Bytes before = flash_written(rig, WriteCause::kMetadata);
  for (int i = 0; i < 100; ++i) {
    ASSERT_OK(rig.write(static_cast<uint64_t>(i % 32), 1, i + 1));
    ASSERT_OK(rig.flush());
  }
  EXPECT_LE(flash_written(rig, WriteCause::kMetadata) - before, 16_KiB);
}

TEST(CacheTest, RecoveryReadsUnderTwoPercentOfTheDevice) {
  Rig rig(Mode::kWriteBack, {.data = 64_MiB, .container = 2_MiB, .disk = 96_MiB});
  // Comparing clean blocks with the disk is limited by time, which these devices do not take.
  rig.options.verify_time = {};
  rig.options.trust_disks = true;
  ASSERT_OK(rig.open());
  Random random(3);
  Bytes most;
  for (int round = 0; round < 9; ++round) {
    // Large writes fill log pages, and small flushed ones use many of them.
    for (int i = 0; i < 150; ++i) {
      ASSERT_OK(rig.write(random.below(24000), round % 3 == 2 ? 1 : 48, 1));
      if (round % 3 != 0) rig.flush().or_throw();
    }
    rig.crash();
    const Bytes before = rig.flash.counters().read;
    ASSERT_OK(rig.open());
    most = std::max(most, rig.flash.counters().read - before);
  }
  EXPECT_GT(rig.stats().cached, 32_MiB);
  EXPECT_LT(most, rig.layout.device_size() / 50);
  RecordProperty("share_read", std::to_string(static_cast<double>(most.count) /
                                              static_cast<double>(rig.layout.device_size().count)));
}

TEST(CacheTest, ASpentBudgetSendsWritesAroundTheCacheAndOutlastsARestart) {
  Rig rig(Mode::kWriteBack);
  rig.options.budget = {BudgetSpec::Kind::kBytesPerSecond, 40960};
  ASSERT_OK(rig.open());
  rig.pass(10s);
  const double allowance = rig.stats().budget_balance;
  for (uint64_t block = 0; block < 2000; ++block) ASSERT_OK(rig.write(block, 1, 1));
  ASSERT_OK(rig.flush());
  // Each of the disk's 20 landmarks costs a log page when it is first overwritten.
  EXPECT_LE(static_cast<double>(rig.stats().flash.total_written().count),
            allowance + 65536 + 20 * kBlockSize);
  EXPECT_EQ(rig.on_disk(1990, 10), all(10, 1));
  EXPECT_EQ(rig.read(0, 2000), all(2000, 1));

  ASSERT_OK(rig.crash_and_open());
  EXPECT_LT(rig.stats().budget_balance, 16384);
  ASSERT_OK(rig.stop());
  rig.pass(20s);
  ASSERT_OK(rig.open());
  EXPECT_NEAR(rig.stats().budget_balance, 20 * 40960, 3 * 40960);
}

TEST(CacheTest, TheDramTierServesHitsWithoutFlashReads) {
  Rig rig;
  rig.options.dram = 64_KiB;
  ASSERT_OK(rig.open());
  rig.read(0, 16);
  ASSERT_OK(rig.loop.run(rig.cache->drain()));
  ASSERT_OK(rig.write(2, 1, 9));
  EXPECT_EQ(rig.hits(0, 16), 16);
  EXPECT_EQ(rig.read(2, 1), all(1, 9));
  EXPECT_EQ(rig.stats().flash.read, 0_B);
  EXPECT_EQ(rig.stats().dram_used, 64_KiB);
}

TEST(CacheTest, PreloadedBlocksStayForTheirRetentionAndNoLonger) {
  Rig rig;
  rig.options.policy = online_policy("fifo");
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.loop.run(rig.cache->preload(rig.id(), blocks_at(0, 70), 10min)));
  EXPECT_EQ(rig.loop.run(rig.cache->preload(rig.id(), blocks_at(100, 150), 1min)).code(), ENOSPC);
  rig.read(500, 1500);
  EXPECT_EQ(rig.hits(0, 70), 70);
  rig.pass(12min);
  rig.read(500, 1500);
  EXPECT_EQ(rig.hits(0, 70), 0);
}

TEST(CacheTest, PreloadWaitsForTheBudget) {
  Rig rig;
  rig.options.budget = {BudgetSpec::Kind::kBytesPerSecond, 4096};
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.loop.run(rig.cache->preload(rig.id(), blocks_at(0, 190), 1h)));
  EXPECT_GT(rig.stats().budget_balance, -32768);
  EXPECT_GT(rig.stats().uptime, 30s);
  EXPECT_EQ(rig.hits(0, 190), 190);
}

}  // namespace
}  // namespace tenure::testing
