#include "io/timed_device.h"

#include <gmock/gmock.h>

#include <algorithm>

#include "base/log.h"
#include "io/sim_device.h"
#include "io/sim_loop.h"

namespace tenure {
namespace {

using namespace std::chrono_literals;

class TimedDeviceTest : public ::testing::Test {
 protected:
  TimedDeviceTest() { set_log_level(LogLevel::kOff); }

  /// The next request takes effect only after this time.
  void stall_once(Duration time) {
    disk.behaviour().stall = [time]() mutable { return std::exchange(time, 0s); };
  }
  void pause(Duration time) {
    disk.behaviour().stall = [this, until = loop.now() + time] {
      return std::max(until, loop.now()) - loop.now();
    };
  }
  Status write(uint64_t block, uint8_t value) {
    std::ranges::fill(buffer.span(), std::byte{value});
    return loop.run(timed.write(Offset{block * kBlockSize}, buffer.span()));
  }
  Status read(uint64_t block) {
    return loop.run(timed.read(Offset{block * kBlockSize}, buffer.span()));
  }
  int on_disk(uint64_t block) { return static_cast<int>(disk.contents()[block * kBlockSize]); }
  void pass(Duration time) { loop.advance_to(loop.now() + time); }
  [[nodiscard]] Duration elapsed() const { return loop.now().time_since_epoch(); }

  SimLoop loop;
  SimDevice disk{loop, {.name = "disk", .size = 1_MiB}};
  TimedDevice timed{loop, disk, {10s, 64_KiB}};
  AlignedBuffer buffer{kBlockSize};
};

TEST_F(TimedDeviceTest, ALateReadLeavesTheCallersBufferAlone) {
  ASSERT_TRUE(write(1, 7).ok());
  stall_once(15s);
  EXPECT_EQ(read(1).code(), kGivenUp);
  EXPECT_EQ(elapsed(), 10s);
  std::ranges::fill(buffer.span(), std::byte{1});
  pass(10s);
  EXPECT_TRUE(timed.is_idle());
  EXPECT_THAT(buffer.span(), ::testing::Each(std::byte{1}));
}

TEST_F(TimedDeviceTest, AMapDoesNotShowThatADiskIsBack) {
  disk.behaviour().fault = [](DeviceOp, Extent) { return ENODEV; };
  EXPECT_EQ(read(1).code(), ENODEV);
  EXPECT_TRUE(loop.run(timed.allocation({Offset{}, 64_KiB})).ok());
  EXPECT_TRUE(timed.health().unreachable);
}

TEST_F(TimedDeviceTest, ALateWriteHoldsBackOnlyWhatItCouldSpoil) {
  stall_once(45s);
  EXPECT_EQ(write(1, 1).code(), kGivenUp);
  EXPECT_TRUE(write(2, 9).ok());
  EXPECT_EQ(timed.health().late_writes, 1);
  EXPECT_FALSE(timed.health().unreachable);
  EXPECT_EQ(write(1, 2).code(), kGivenUp);
  EXPECT_EQ(read(1).code(), kGivenUp);
  EXPECT_EQ(loop.run(timed.flush()).code(), kGivenUp);
  EXPECT_EQ(on_disk(1), 0);

  EXPECT_TRUE(write(1, 3).ok());
  EXPECT_EQ(elapsed(), 45s);
  pass(1h);
  EXPECT_EQ(on_disk(1), 3);
}

TEST_F(TimedDeviceTest, ALateWriteLandsWithItsOwnData) {
  stall_once(15s);
  EXPECT_EQ(write(1, 1).code(), kGivenUp);
  EXPECT_TRUE(write(2, 2).ok());
  pass(10s);
  EXPECT_EQ(on_disk(1), 1);
}

TEST_F(TimedDeviceTest, TheNextFlushReportsTheFailureOfALateOne) {
  stall_once(15s);
  disk.behaviour().fault = [](DeviceOp op, Extent) { return op == DeviceOp::kFlush ? EIO : 0; };
  EXPECT_EQ(loop.run(timed.flush()).code(), kGivenUp);
  disk.behaviour().fault = {};
  EXPECT_EQ(loop.run(timed.flush()).code(), EIO);
  EXPECT_TRUE(loop.run(timed.flush()).ok());
}

TEST_F(TimedDeviceTest, ASilentDiskFailsRequestsQuicklyUntilItAnswers) {
  pause(1min);
  EXPECT_EQ(read(1).code(), kGivenUp);
  EXPECT_TRUE(timed.health().unreachable);
  EXPECT_EQ(write(2, 1).code(), kGivenUp);
  EXPECT_EQ(elapsed(), 11s);
  pass(1min);
  EXPECT_EQ(on_disk(2), 0);
  EXPECT_FALSE(timed.health().unreachable);
  EXPECT_TRUE(write(2, 1).ok());
}

TEST_F(TimedDeviceTest, AQueueAtAWorkingDiskIsNoTimeout) {
  disk.behaviour().stall = [] { return 2s; };
  const TimedDevice::Hurry hurry(timed);
  AlignedBuffer large((256_KiB).count);
  TaskGroup writes(loop);
  for (int i = 0; i < 20; ++i) writes.spawn(timed.write(Offset{}, large.span()));
  EXPECT_EQ(loop.run(writes.join()).message(), "");
  EXPECT_GT(elapsed(), 5min);
}

TEST_F(TimedDeviceTest, AHurryEndsEvenAnUnlimitedWait) {
  TimedDevice unlimited(loop, disk, {std::nullopt, 64_KiB});
  pause(100h);
  TaskGroup reads(loop);
  reads.spawn(unlimited.read(Offset{}, buffer.span()));
  pass(1h);
  EXPECT_EQ(unlimited.health().longest_wait, 1h);
  const TimedDevice::Hurry hurry(unlimited);
  EXPECT_EQ(loop.run(reads.join()).code(), kGivenUp);
  EXPECT_EQ(loop.run(unlimited.flush()).code(), kGivenUp);
  EXPECT_EQ(elapsed(), 1h);
}

TEST_F(TimedDeviceTest, InAHurryReadsThatWorkDoNotProlongTheWaitForAWrite) {
  const TimedDevice::Hurry hurry(timed);
  stall_once(1h);
  const AlignedBuffer data(kBlockSize);
  TaskGroup writes(loop);
  writes.spawn(timed.write(Offset{}, data.span()));
  for (int second = 0; second < 5; ++second) {
    pass(1s);
    EXPECT_TRUE(read(1).ok());
  }
  EXPECT_EQ(loop.run(writes.join()).code(), kGivenUp);
  EXPECT_EQ(loop.run(timed.flush()).code(), kGivenUp);
  EXPECT_EQ(elapsed(), TimedDevice::kSilenceInAHurry);
}

TEST_F(TimedDeviceTest, ErrorsAreRecentUntilTheDiskHasWorkedForAWhile) {
  disk.behaviour().fault = [](DeviceOp, Extent) { return EIO; };
  EXPECT_EQ(read(1).code(), EIO);
  pass(1h);
  EXPECT_EQ(read(1).code(), EIO);
  disk.behaviour().fault = {};
  EXPECT_TRUE(read(1).ok());
  EXPECT_EQ(timed.health().recent_errors, 2);
  pass(1min);
  EXPECT_EQ(timed.health().recent_errors, 0);
}

}  // namespace
}  // namespace tenure
