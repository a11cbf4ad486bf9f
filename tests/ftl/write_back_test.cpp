#include <gmock/gmock.h>

#include <algorithm>

#include "base/large_array.h"
#include "io/task_group.h"
#include "tests/ftl/rig.h"
#include "tests/ftl/simulator/disk_model.h"

namespace tenure::testing {
namespace {

using namespace std::chrono_literals;

/// Writes random blocks, one after another, until told to stop.
struct Writer {
  Task<> run(Rig& rig, uint64_t range, Duration pause) {
    AlignedBuffer data(kBlockSize);
    Random random(range);
    while (!stop) {
      const Offset offset{random.below(range) * kBlockSize};
      fill_sectors(data.span(), offset, ++writes);
      EXPECT_OK(co_await rig.cache->write(rig.id(), offset, data.span()));
      co_await rig.loop.sleep(pause);
    }
  }

  bool stop = false;
  uint32_t writes = 0;
};

/// Notes the disk's writes.
void record_writes(SimDevice& disk, std::vector<Extent>& writes) {
  Rig::fail(disk, [&writes](DeviceOp op, Extent extent) {
    if (op == DeviceOp::kWrite) writes.push_back(extent);
    return false;
  });
}

TEST(WriteBackTest, AFlushedBlockCostsItselfAndOneLogPage) {
  Rig rig(Mode::kWriteBack, {.data = 16_MiB, .container = 2_MiB});
  ASSERT_OK(rig.open());
  const Bytes before = rig.flash.counters().written;
  for (uint64_t i = 0; i < 1000; ++i) {
    ASSERT_OK(rig.write(i * 7 % 2048, 1, 1));
    ASSERT_OK(rig.flush());
  }
  const double cost =
      static_cast<double>((rig.flash.counters().written - before).count) / (1000 * kBlockSize);
  EXPECT_LE(cost, 2.2);
  RecordProperty("cost", std::to_string(cost));
}

TEST(WriteBackTest, ConcurrentFlushesShareCommits) {
  Rig rig(Mode::kWriteBack);
  rig.flash.behaviour().max_latency = 1ms;
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.write(0, 8, 1));
  const uint64_t before = rig.flash.counters().flushes;
  TaskGroup flushes(rig.loop);
  for (int i = 0; i < 32; ++i) flushes.spawn(rig.cache->flush(rig.id()));
  EXPECT_OK(rig.loop.run(flushes.join()));
  EXPECT_EQ(rig.flash.counters().flushes - before, 1);
}

TEST(WriteBackTest, AClientsFlushDoesNotWaitForTheDeviceToRest) {
  Rig rig(Mode::kWriteBack, {.data = 4_MiB, .disk = 16_MiB});
  ASSERT_OK(rig.open());
  // An operation takes 130 us on average, and the rest after a flush 200 times as long.
  rig.flash.behaviour().max_latency = 2750us;
  for (uint64_t first = 0; first < 4000; first += 32) {
    // Two containers: the spare one, and one that has only just been emptied.
    ASSERT_OK(rig.loop.run(rig.cache->prefetch(rig.id(), blocks_at(first, 31))));
    const Instant start = rig.loop.now();
    ASSERT_OK(rig.write(first + 31, 1, 1));
    ASSERT_OK(rig.flush());
    EXPECT_LT(rig.loop.now() - start, 10ms);
  }
  EXPECT_GT(rig.stats().flash.erasures, 100);
}

TEST(WriteBackTest, DestageIsMergedAndInAddressOrder) {
  Rig rig(Mode::kWriteBack);
  ASSERT_OK(rig.open());
  for (const uint64_t block : {901, 12, 500, 10, 900, 11, 902}) ASSERT_OK(rig.write(block, 1, 1));
  std::vector<Extent> writes;
  record_writes(rig.disk(), writes);
  const WriteOutReport report = rig.loop.run(rig.cache->destage_all());
  EXPECT_OK(report.status);
  EXPECT_EQ(report.written, 28_KiB);
  EXPECT_THAT(writes,
              ::testing::ElementsAre(blocks_at(10, 3), blocks_at(500, 1), blocks_at(900, 3)));
  EXPECT_EQ(rig.stats().dirty, 0_B);
  EXPECT_EQ(rig.hits(10, 3), 3);
}

TEST(WriteBackTest, DestageMergesPartlyValidBlocksAndReadsNothing) {
  Rig rig(Mode::kWriteBack);
  ASSERT_OK(rig.open());
  const auto sectors = [](uint64_t first, uint64_t count) {
    return Extent{Offset{first * kSectorSize}, Bytes{count * kSectorSize}};
  };
  const uint64_t reads = rig.disk().counters().reads;
  AlignedBuffer data(4 * kBlockSize);
  for (const Extent part : {sectors(41, 1), sectors(21, 12), sectors(3, 18), sectors(35, 2)}) {
    ASSERT_OK(rig.loop.run(
        rig.cache->write(rig.id(), part.offset, data.span().first(part.length.count))));
  }
  std::vector<Extent> writes;
  record_writes(rig.disk(), writes);
  EXPECT_OK(rig.loop.run(rig.cache->destage_all()).status);
  EXPECT_THAT(writes, ::testing::ElementsAre(sectors(3, 30), sectors(35, 2), sectors(41, 1)));
  EXPECT_EQ(rig.disk().counters().reads, reads + 1) << "the new checksum of block 0, a landmark";
}

TEST(WriteBackTest, APassOfManyBatchesIsOneSweepOfTheDisk) {
  Rig rig(Mode::kWriteBack, {.data = 32_MiB, .container = 256_KiB, .disk = 32_MiB});
  ASSERT_OK(rig.open());
  for (uint64_t i = 0; i < 1000; ++i) ASSERT_OK(rig.write(i * 617 % 1000 * 2, 1, 1));
  for (uint64_t i = 0; i < 1000; i += 8) ASSERT_OK(rig.write(5000 - i, 8, 1));
  ASSERT_OK(rig.flush());
  rig.flash.behaviour().max_latency = 1ms;
  rig.disk().behaviour().max_latency = 500ms;
  std::vector<Extent> writes;
  record_writes(rig.disk(), writes);
  EXPECT_OK(rig.loop.run(rig.cache->destage_all()).status);
  EXPECT_TRUE(std::ranges::is_sorted(writes, {}, &Extent::offset));
  EXPECT_EQ(writes.size(), 1000 + 4);
  EXPECT_GT(rig.disk().counters().flushes, 5);
}

TEST(WriteBackTest, RoomIsMadeWithLongRunsWhileHotBlocksStayDirty) {
  Rig rig(Mode::kWriteBack, {.data = 4_MiB, .disk = 64_MiB});
  rig.options.max_dirty_share = 0.25;
  ASSERT_OK(rig.open());
  std::vector<Extent> writes;
  record_writes(rig.disk(), writes);
  for (uint64_t i = 0; i < 200; ++i) {
    ASSERT_OK(rig.write(i % 20 * 2, 1, 1));
    ASSERT_OK(rig.write(100 + i * 20, 16, 1));
  }
  EXPECT_GT(writes.size(), 150);
  EXPECT_THAT(writes, ::testing::Each(::testing::Field(&Extent::length, 64_KiB)));
}

TEST(WriteBackTest, DirtyShareAndAgeHoldUnderConstantLoad) {
  struct Load {
    uint64_t range;
    Duration pause;
  };
  // Faster than the disk can take; then a few blocks that are overwritten for ever.
  for (const Load load : {Load{2000, 100us}, Load{4, 10ms}}) {
    Rig rig(Mode::kWriteBack);
    rig.options.max_dirty_share = 0.25;
    rig.options.max_dirty_age = 4s;
    rig.disk().behaviour().max_latency = 500ms;
    ASSERT_OK(rig.open());
    Writer writer;
    TaskGroup group(rig.loop);
    group.spawn(writer.run(rig, load.range, load.pause));
    std::vector<int> disk_before = rig.on_disk(0, 4);
    for (int step = 1; step <= 400; ++step) {
      rig.pass(50ms);
      ASSERT_LE(rig.stats().dirty, 256_KiB);
      ASSERT_LE(rig.stats().dirty_age, 4s);
      if (load.range != 4 || step % 80 != 0) continue;
      const std::vector<int> disk_now = rig.on_disk(0, 4);
      for (size_t i = 0; i < 4; ++i) EXPECT_GT(disk_now[i], disk_before[i]);
      disk_before = disk_now;
    }
    EXPECT_GT(writer.writes, 1000);
    EXPECT_EQ(rig.stats().volumes[0].counters.disk_written_bytes >= 1_MiB, load.range != 4);
  }
}

TEST(WriteBackTest, ASlowDiskLowersWhatMayBeDirty) {
  Rig rig(Mode::kWriteBack);
  rig.options.max_dirty_share = 0.5;
  rig.options.max_dirty_age = 4s;
  ASSERT_OK(rig.open());
  EXPECT_EQ(rig.stats().dirty_allowed, 512_KiB);
  rig.disk().behaviour().max_latency = 10s;
  for (uint64_t block = 0; block < 2000; block += 2) ASSERT_OK(rig.write(block, 1, 1));
  EXPECT_LT(rig.stats().dirty_allowed, 256_KiB);
}

TEST(WriteBackTest, ACacheFullOfDirtyDataSlowsWritersAndFailsNone) {
  Rig rig(Mode::kWriteBack);
  rig.options.max_dirty_share = 1;
  rig.options.sequential_cutoff = 0_B;
  rig.disk().behaviour().max_latency = 100ms;
  ASSERT_OK(rig.open());
  for (uint64_t block = 0; block < 2048; block += 8) ASSERT_OK(rig.write(block, 8, 1));
  EXPECT_EQ(rig.stats().flash.written[raw(WriteCause::kClientWrite)], 8_MiB);
  EXPECT_EQ(rig.read(0, 2048), all(2048, 1));
}

TEST(WriteBackTest, LongSequentialWritesGoToTheDisk) {
  Rig rig(Mode::kWriteBack);
  rig.options.sequential_cutoff = 128_KiB;
  ASSERT_OK(rig.open());
  for (uint64_t block = 0; block < 512; block += 8) ASSERT_OK(rig.write(block, 8, 1));
  EXPECT_EQ(rig.stats().dirty, 128_KiB);
  EXPECT_EQ(rig.on_disk(32, 480), all(480, 1));
}

TEST(WriteBackTest, WriteOutEndsUnderConstantWrites) {
  Rig rig(Mode::kWriteBack);
  rig.disk().behaviour().max_latency = 100ms;
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.write(100, 20, 1));
  Writer writer;
  TaskGroup group(rig.loop);
  group.spawn(writer.run(rig, 40, 50us));
  rig.pass(10ms);
  EXPECT_OK(rig.loop.run(rig.cache->destage_all()).status);
  EXPECT_EQ(rig.on_disk(100, 20), all(20, 1));
  EXPECT_THAT(rig.on_disk(0, 20), ::testing::Each(::testing::Gt(0)));
  EXPECT_GT(rig.stats().dirty, 0_B);
}

TEST(WriteBackTest, WriteOutNamesWhatTheDiskWillNotTake) {
  for (const int error : {EIO, ENOSPC}) {
    Rig rig(Mode::kWriteBack);
    ASSERT_OK(rig.open());
    ASSERT_OK(rig.write(0, 40, 1));
    const Extent bad = blocks_at(10, 3);
    const auto hits_bad = [&](DeviceOp op, Extent extent) {
      return op == DeviceOp::kWrite && extent.overlaps(bad);
    };
    Rig::fail(rig.disk(), hits_bad, error);
    const WriteOutReport report = rig.loop.run(rig.cache->destage_all());
    EXPECT_THAT(report.status.message(), ::testing::HasSubstr(std::strerror(error)));
    EXPECT_EQ(report.failed, std::vector<VolumeExtent>({{"disk0", bad}}));
    EXPECT_EQ(rig.stats().dirty, bad.length);

    // They outlast reclaim and a crash, and reach the disk once it is well.
    rig.read(100, 1500);
    ASSERT_OK(rig.flush());
    ASSERT_OK(rig.crash_and_open());
    Rig::heal(rig.disk());
    EXPECT_OK(rig.loop.run(rig.cache->destage_all()).status);
    EXPECT_EQ(rig.on_disk(0, 40), all(40, 1));
  }
}

TEST(WriteBackTest, SlowBadSectorsDoNotHoldUpTheBlocksBehindThem) {
  Rig rig(Mode::kWriteBack);
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.write(0, 60, 1));
  rig.disk().behaviour().max_latency = 10min;
  Rig::fail(rig.disk(), [](DeviceOp op, Extent extent) {
    return op == DeviceOp::kWrite && extent.offset < blocks_at(0, 30).end();
  });
  for (int pass = 0; pass < 30; ++pass) {
    EXPECT_FALSE(rig.loop.run(rig.cache->destage_all()).status.ok());
  }
  EXPECT_EQ(rig.on_disk(30, 30), all(30, 1));
  EXPECT_EQ(rig.stats().dirty, blocks_to_bytes(30));
}

TEST(WriteBackTest, DestageNeverLeavesAStaleCleanCopyInTheLog) {
  Rig rig(Mode::kWriteBack);
  rig.write_disk_directly(0, 8, 1);
  ASSERT_OK(rig.open());
  rig.read(0, 8);
  ASSERT_OK(rig.loop.run(rig.cache->drain()));
  ASSERT_OK(rig.write(0, 8, 2));
  rig.flash.behaviour().max_latency = 1s;
  {
    TaskGroup leaving(rig.loop);
    leaving.spawn(rig.cache->set_mode(Mode::kWriteThrough));
    while (rig.on_disk(0, 8) != all(8, 2)) rig.loop.turn();
  }
  ASSERT_OK(rig.loop.run(rig.disk().flush()));
  ASSERT_OK(rig.crash_and_open());
  EXPECT_EQ(rig.stats().recovery.changed_disks, 0);
  EXPECT_EQ(rig.read(0, 8), all(8, 2));
}

TEST(WriteBackTest, WritersGetTheDisksErrorInsteadOfHanging) {
  Rig rig(Mode::kWriteBack);
  ASSERT_OK(rig.open());
  Rig::fail(rig.disk(), [](DeviceOp op, Extent) { return op == DeviceOp::kWrite; }, ENOSPC);
  uint64_t block = 0;
  Status status;
  while (block < 1000 && (status = rig.write(block * 2, 1, 1)).ok()) ++block;
  EXPECT_EQ(status.code(), ENOSPC);
  EXPECT_GT(block, 100);
  for (uint64_t i = 0; i < block; ++i) ASSERT_EQ(rig.read(i * 2, 1), all(1, 1));
}

TEST(WriteBackTest, ADiscardNeverOvertakesALaterWrite) {
  for (const Mode mode : {Mode::kWriteBack, Mode::kWriteThrough}) {
    Rig rig(mode);
    rig.disk().behaviour().max_latency = 1s;
    ASSERT_OK(rig.open());
    for (int version = 1; version <= 50; ++version) {
      TaskGroup discards(rig.loop);
      discards.spawn(rig.cache->discard(rig.id(), blocks_at(0, 16)));
      ASSERT_OK(rig.write(4, 2, version));
      ASSERT_OK(rig.loop.run(rig.cache->destage_all()).status);
      ASSERT_OK(rig.loop.run(discards.join()));
      ASSERT_EQ(rig.on_disk(4, 2), all(2, version));
    }
  }
}

TEST(WriteBackTest, ADiscardThatTheDiskIgnoresRevivesNoOlderData) {
  Rig rig(Mode::kWriteBack);
  rig.disk().behaviour().wild_discard = true;
  rig.write_disk_directly(0, 64, 1);
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.write(0, 64, 2));
  for (uint64_t block = 0; block < 64; block += 2) {
    ASSERT_OK(rig.loop.run(rig.cache->discard(rig.id(), blocks_at(block, 2))));
  }
  ASSERT_OK(rig.flush());
  ASSERT_OK(rig.crash_and_open());
  EXPECT_EQ(rig.read(0, 64), all(64, 0));
}

TEST(WriteBackTest, LeavingWriteBackCleansTheCache) {
  Rig rig(Mode::kWriteBack);
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.write(0, 20, 1));

  ASSERT_OK(rig.loop.run(rig.cache->set_mode(Mode::kWriteThrough)));
  rig.pass(1s);

  EXPECT_EQ(rig.on_disk(0, 20), all(20, 1));
  EXPECT_FALSE(rig.loop.run(rig.ledger.load("id-disk0")).or_throw().value().may_be_dirty);
}

}  // namespace
}  // namespace tenure::testing
