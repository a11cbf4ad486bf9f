// Back-pressure, and disks that are slow or hang, on the simulated clock.

#include <gmock/gmock.h>

#include <algorithm>
#include <memory>

#include "io/task_group.h"
#include "io/timed_device.h"
#include "tests/ftl/rig.h"

namespace tenure::testing {
namespace {

using namespace std::chrono_literals;

/// Makes the disk serve one request at a time, each in `time`.
void serve_in_turn(Rig& rig, SimDevice& disk, Duration time) {
  const auto free_at = std::make_shared<Instant>();
  const auto wait = std::make_shared<Duration>();
  disk.behaviour().fault = [&rig, free_at, wait, time](DeviceOp, Extent) {
    *free_at = std::max(*free_at, rig.loop.now()) + time;
    *wait = *free_at - rig.loop.now();
    return 0;
  };
  disk.behaviour().stall = [wait] { return std::exchange(*wait, 0s); };
}

void hang_for(Rig& rig, SimDevice& disk, Duration time) {
  disk.behaviour().stall = [&rig, until = rig.loop.now() + time] {
    return std::max(until, rig.loop.now()) - rig.loop.now();
  };
}

/// Writes single blocks that are not neighbours, and gives the longest time that one took.
Duration longest_of_small_writes(Rig& rig, uint64_t first, uint64_t count, size_t volume = 0) {
  Duration longest{0};
  for (uint64_t i = 0; i < count; ++i) {
    const Instant start = rig.loop.now();
    EXPECT_OK(rig.write(first + 2 * i, 1, 1, volume));
    longest = std::max(longest, rig.loop.now() - start);
  }
  return longest;
}

Task<> write_large_until(Rig& rig, const bool& stop, uint64_t first) {
  const AlignedBuffer data(64 * kBlockSize);
  for (uint64_t i = 0; !stop; ++i) {
    const Offset offset{(first + i % 16 * 65) * kBlockSize};
    EXPECT_OK(co_await rig.cache->write(rig.id(), offset, data.span()));
    co_await rig.loop.sleep(1ms);
  }
}

TEST(StallTest, SmallWritesAfterLargeOnesNeitherWaitLongNorGrowOld) {
  Rig rig(Mode::kWriteBack, {.data = 32_MiB, .container = 256_KiB, .disk = 64_MiB});
  rig.options.max_dirty_age = 10s;
  ASSERT_OK(rig.open());
  serve_in_turn(rig, rig.disk(), 5ms);
  for (uint64_t i = 0; i < 24; ++i) ASSERT_OK(rig.write(i * 257, 256, 1));
  ASSERT_OK(rig.loop.run(rig.cache->destage_all()).status);
  for (uint64_t first = 8000; first < 16000; first += 400) {
    EXPECT_LT(longest_of_small_writes(rig, first, 200), 1s);
    EXPECT_LE(rig.stats().dirty_age, 11s);  // The first estimate of the disk is a little high.
  }
}

TEST(StallTest, WritersKeepAPaceWhenTheDiskSlowsDown) {
  Rig rig(Mode::kWriteBack, {.data = 32_MiB, .container = 256_KiB, .disk = 64_MiB});
  rig.options.max_dirty_age = 4s;
  ASSERT_OK(rig.open());
  longest_of_small_writes(rig, 0, 4000);
  serve_in_turn(rig, rig.disk(), 5ms);
  rig.pass(5s);
  const VolumeStats before = rig.stats().volumes[0];
  ASSERT_GT(before.trouble.dirty_age, 4s);
  const Instant start = rig.loop.now();
  EXPECT_LT(longest_of_small_writes(rig, 9000, 300), 1s);
  EXPECT_LT(rig.loop.now() - start, 5s);
  EXPECT_LT(rig.stats().dirty, before.dirty);
}

TEST(StallTest, ASmallWriteIsNotStarvedByLargeOnes) {
  Rig rig(Mode::kWriteBack, {.data = 4_MiB, .disk = 64_MiB});
  ASSERT_OK(rig.open());
  serve_in_turn(rig, rig.disk(), 5ms);
  longest_of_small_writes(rig, 0, 600);
  bool stop = false;
  TaskGroup writers(rig.loop);
  for (uint64_t i = 0; i < 8; ++i) writers.spawn(write_large_until(rig, stop, 4000 + i * 1200));
  EXPECT_LT(longest_of_small_writes(rig, 2000, 30), 1s);
}

TEST(StallTest, AHungDiskLeavesTheOtherVolumeItsWriteBackAndItsCache) {
  Rig rig(Mode::kWriteBack, {.data = 4_MiB, .disk = 32_MiB, .disks = 2});
  ASSERT_OK(rig.open());
  hang_for(rig, rig.disk(0), 100h);
  // Unaligned writes, so that they take all the dirty share and all the buffers that they can.
  const AlignedBuffer data(100 * kBlockSize);
  TaskGroup stuck(rig.loop);
  for (uint64_t i = 0; i < 40; ++i) {
    stuck.spawn(rig.cache->write(rig.id(0), Offset{i * 128 * kBlockSize + 512}, data.span()));
  }
  rig.pass(1min);
  ASSERT_GT(stuck.size(), 20);

  const Instant start = rig.loop.now();
  EXPECT_LT(longest_of_small_writes(rig, 0, 3000, 1), 500ms);
  EXPECT_OK(rig.loop.run(rig.cache->write(rig.id(1), Offset{512}, data.span())));
  EXPECT_OK(rig.flush(1));
  EXPECT_GT(rig.stats().volumes[1].counters.destaged_bytes, blocks_to_bytes(2800));
  rig.read(7000, 64, 1);
  EXPECT_EQ(rig.hits(7000, 64, 1), 64);
  EXPECT_OK(rig.loop.run(rig.cache->detach(rig.id(1), false)).write_out.status);
  EXPECT_LT(rig.loop.now() - start, 2s);
  EXPECT_EQ(rig.on_disk(5998, 1, 1), all(1, 1));
}

class TimeLimitTest : public ::testing::Test {
 protected:
  TimeLimitTest() { rig.backings[0].device = &timed; }
  void TearDown() override { rig.cache.reset(); }

  Rig rig{Mode::kWriteBack, {.data = 16_MiB, .disk = 32_MiB}};
  TimedDevice timed{rig.loop, rig.disk(), {10s, 1_MiB}};
};

TEST_F(TimeLimitTest, AVolumeRecoversByItselfFromAHang) {
  rig.options.sequential_cutoff = 32_KiB;
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.write(0, 4, 1));
  ASSERT_OK(rig.write(100, 64, 1));
  hang_for(rig, rig.disk(), 1min);
  EXPECT_EQ(rig.flush().code(), kGivenUp);
  EXPECT_FALSE(rig.loop.run(rig.cache->destage_all()).status.ok());
  EXPECT_EQ(rig.stats().volumes[0].trouble.unwritable, 16_KiB);
  rig.pass(1min);
  EXPECT_EQ(rig.stats().volumes[0].trouble.unwritable, 0_B);
  EXPECT_EQ(rig.on_disk(0, 4), all(4, 1));
  EXPECT_OK(rig.flush());
}

TEST_F(TimeLimitTest, GivingUpADiskTakesOneWaitHoweverMuchIsDirty) {
  ASSERT_OK(rig.open());
  longest_of_small_writes(rig, 0, 1500);
  hang_for(rig, rig.disk(), 100h);
  const Instant start = rig.loop.now();
  const TimedDevice::Hurry hurry(timed);
  const DetachReport report = rig.loop.run(rig.cache->detach(rig.id(), true));
  EXPECT_OK(report.write_out.status);
  EXPECT_EQ(report.lost, blocks_to_bytes(1500));
  EXPECT_EQ(rig.loop.now() - start, TimedDevice::kSilenceInAHurry);
}

Task<> detach_by_force(Rig& rig, DetachReport& report) {
  report = co_await rig.cache->detach(rig.id(), true);
}

TEST_F(TimeLimitTest, AStopEndsADetachAndKeepsTheDirtyData) {
  ASSERT_OK(rig.open());
  longest_of_small_writes(rig, 0, 1500);
  serve_in_turn(rig, rig.disk(), 20ms);
  DetachReport report;
  TaskGroup detaches(rig.loop);
  detaches.spawn(detach_by_force(rig, report));
  rig.pass(1s);
  const Instant start = rig.loop.now();
  rig.loop.run(rig.cache->stop_detaching());
  ASSERT_OK(rig.stop());
  EXPECT_LT(rig.loop.now() - start, 10s);
  EXPECT_EQ(report.write_out.status.code(), ESHUTDOWN);
  ASSERT_OK(rig.open());
  EXPECT_EQ(rig.read(2998, 1), all(1, 1));
}

}  // namespace
}  // namespace tenure::testing
