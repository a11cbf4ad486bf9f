#include <gmock/gmock.h>

#include "tests/ftl/rig.h"

namespace tenure::testing {
namespace {

using namespace std::chrono_literals;
using ::testing::HasSubstr;

/// A cache whose blocks 0 to 19 have version 2, flushed and dirty, over a disk with version 1.
class DirtyCacheTest : public ::testing::Test, public Rig {
 protected:
  DirtyCacheTest() : Rig(Mode::kWriteBack) {}
  void SetUp() override {
    write_disk_directly(0, 20, 1);
    ASSERT_OK(open());
    ASSERT_OK(write(0, 20, 2));
    ASSERT_OK(flush());
  }

  std::span<std::byte> log_page(uint64_t page) {
    return flash.contents().subspan(layout.page_offset(page).value, kBlockSize);
  }
};

TEST(FailingCacheTest, InWriteThroughNoClientNoticesAndNothingStaleComesBack) {
  Rig rig;
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.write(0, 64, 1));
  rig.pass(20s);
  Rig::fail_everything(rig.flash);
  EXPECT_EQ(rig.read(0, 8), all(8, 1));
  EXPECT_OK(rig.write(8, 56, 2));
  EXPECT_OK(rig.flush());
  EXPECT_TRUE(rig.stats().flash_failed);
  EXPECT_GT(rig.stats().flash.io_errors, 0);

  Rig::heal(rig.flash);
  ASSERT_OK(rig.crash_and_open());
  EXPECT_EQ(rig.stats().cached, 0_B);
  EXPECT_EQ(rig.read(8, 56), all(56, 2));
}

TEST(FailingCacheTest, WithoutItsLedgerACrashedCacheTrustsNoCleanBlock) {
  Rig rig;
  ASSERT_OK(rig.open());
  rig.read(0, 64);
  rig.pass(20s);
  rig.crash();
  rig.ledger = {};
  ASSERT_OK(rig.open());
  EXPECT_EQ(rig.stats().recovery.dropped_blocks, 64);
}

TEST_F(DirtyCacheTest, BlocksGiveEioWhileTheCacheIsAwayAndAreAllThereAfterwards) {
  fail_everything(flash);
  for (int round = 0; round < 5; ++round) EXPECT_EQ(read(0, 20), all(20, kUnreadable));
  EXPECT_TRUE(stats().flash_failed);
  EXPECT_OK(write(100, 4, 3));
  EXPECT_OK(flush());
  pass(1min);
  EXPECT_EQ(on_disk(0, 20), all(20, 1));

  heal(flash);
  EXPECT_EQ(read(0, 20), all(20, 2));
  pass(1min);
  EXPECT_EQ(on_disk(0, 20), all(20, 2));
}

TEST_F(DirtyCacheTest, BlocksAreAllThereWhenTheCacheReturnsAtTheNextStart) {
  fail_everything(flash);
  ASSERT_OK(write(100, 4, 3));
  EXPECT_EQ(flush().code(), EIO);
  EXPECT_FALSE(stop().ok());
  heal(flash);
  ASSERT_OK(open());
  EXPECT_EQ(read(0, 20), all(20, 2));
  EXPECT_EQ(read(100, 4), all(4, 3));
}

TEST_F(DirtyCacheTest, ACacheThatTurnsReadOnlyIsDrainedAndNeverTrustedAgain) {
  fail(flash, [](DeviceOp op, Extent) { return op != DeviceOp::kRead; });
  ASSERT_OK(write(30, 2, 3));
  EXPECT_OK(flush());
  EXPECT_EQ(on_disk(0, 20), all(20, 2));
  ASSERT_OK(write(0, 20, 4));
  ASSERT_OK(flush());
  heal(flash);
  ASSERT_OK(crash_and_open());
  EXPECT_EQ(read(0, 20), all(20, 4));
  EXPECT_EQ(read(30, 2), all(2, 3));
}

TEST_F(DirtyCacheTest, AForcedDetachSaysWhatWasLost) {
  fail_everything(flash);
  const DetachReport refused = loop.run(cache->detach(id(), false));
  EXPECT_FALSE(refused.write_out.status.ok());
  EXPECT_EQ(cache->volumes().size(), 1);

  const DetachReport forced = loop.run(cache->detach(id(), true));
  EXPECT_OK(forced.write_out.status);
  EXPECT_EQ(forced.lost, 80_KiB);
  EXPECT_EQ(forced.write_out.failed, std::vector<VolumeExtent>({{"disk0", blocks_at(0, 20)}}));
  heal(flash);
  ASSERT_OK(crash_and_open());
  EXPECT_EQ(read(0, 20), all(20, 1));
}

TEST(FailingDiskTest, AFailedFlushIsNeverReportedAsSuccessLater) {
  Rig rig;
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.write(0, 4, 1));
  Rig::fail(rig.disk(), [](DeviceOp op, Extent) { return op == DeviceOp::kFlush; });
  EXPECT_FALSE(rig.flush().ok());
  Rig::heal(rig.disk());
  EXPECT_FALSE(rig.flush().ok());
  EXPECT_TRUE(rig.stats().volumes[0].flush_failed);
  EXPECT_FALSE(rig.stop().ok());
  ASSERT_OK(rig.open());
  EXPECT_EQ(rig.hits(0, 4), 0);
  EXPECT_OK(rig.flush());
}

TEST(BitFlipTest, ABadCleanBlockComesFromTheDisk) {
  Rig rig;
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.write(0, 8, 1));
  ASSERT_OK(rig.stop());
  rig.flash.contents()[rig.place_on_flash(5).value + 1234] ^= std::byte{4};
  EXPECT_EQ(rig.check().damaged_clean.ranges,
            std::vector<VolumeExtent>({{"disk0", blocks_at(5, 1)}}));
  ASSERT_OK(rig.open());
  EXPECT_EQ(rig.read(0, 8), all(8, 1));
  EXPECT_EQ(rig.stats().flash.checksum_errors, 1);
}

TEST_F(DirtyCacheTest, ABadDirtyBlockInTheLastFlushGivesEioUntilItIsOverwritten) {
  crash();
  flash.contents()[place_on_flash(19).value] ^= std::byte{1};
  const CheckReport report = check();
  EXPECT_EQ(report.dirty.total, 80_KiB);
  EXPECT_EQ(report.damaged_dirty.ranges, std::vector<VolumeExtent>({{"disk0", blocks_at(19, 1)}}));

  ASSERT_OK(open());
  read(100, 1500);
  pass(10min);
  ASSERT_OK(crash_and_open());
  EXPECT_EQ(read(18, 2), std::vector({2, kUnreadable}));
  EXPECT_EQ(loop.run(cache->write_out()).failed, report.damaged_dirty.ranges);
  ASSERT_OK(write(19, 1, 3));
  EXPECT_EQ(read(19, 1), all(1, 3));
}

TEST_F(DirtyCacheTest, AFlipInAnyLiveLogPageIsMendedAndReported) {
  Random random(5);
  for (int round = 0; round < 40; ++round) {
    ASSERT_OK(write(40 + random.below(20), 1, 3));
    ASSERT_OK(flush());
    crash();
    const std::unique_ptr<LogImage> image = log();
    const uint64_t tail = image->last.checkpoint.tail;
    log_page(tail + random.below(image->end - tail))[random.below(kBlockSize)] ^= std::byte{16};
    ASSERT_EQ(check().repaired_pages, 1);
    ASSERT_OK(open());
    ASSERT_EQ(read(0, 20), all(20, 2));
    ASSERT_TRUE(check().sound());
  }
}

TEST_F(DirtyCacheTest, ALostFlushedPageIsDamageAndNotATornTail) {
  const uint64_t flushed_page = log()->end - 1;
  pass(5s);
  crash();
  std::ranges::fill(log_page(flushed_page), std::byte{0});
  EXPECT_EQ(check().lost_pages, 1);
  EXPECT_THAT(open().message(), HasSubstr("metadata is damaged"));
  options.force = true;
  ASSERT_OK(open());
  ASSERT_OK(stop());
  EXPECT_EQ(check().lost_pages, 0);
}

TEST(BitFlipTest, ALostPageInWriteThroughMeansAColdStart) {
  Rig rig;
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.write(0, 64, 1));
  ASSERT_OK(rig.stop());
  const Offset page = rig.layout.page_offset(rig.log()->end - 2);
  std::ranges::fill(rig.flash.contents().subspan(page.value, kBlockSize), std::byte{0xff});
  ASSERT_OK(rig.open());
  EXPECT_EQ(rig.stats().cached, 0_B);
  EXPECT_EQ(rig.read(0, 64), all(64, 1));
}

TEST_F(DirtyCacheTest, OneGoodSuperblockIsEnough) {
  crash();
  flash.contents()[20] ^= std::byte{1};
  EXPECT_EQ(check().superblock.damaged_copies, 1);
  std::ranges::fill(flash.contents().subspan(kBlockSize, kBlockSize), std::byte{0});
  ASSERT_OK(open());
  EXPECT_EQ(read(0, 20), all(20, 2));
  crash();
  flash.contents()[1000] ^= std::byte{1};
  EXPECT_THAT(open().message(), HasSubstr("superblocks of flash are damaged"));
}

TEST(FormatTest, AnInterruptedFormatRevivesNothing) {
  bool finished = false;
  for (int turns = 0; !finished; ++turns) {
    Rig rig(Mode::kWriteBack);
    rig.flash.behaviour() = {.max_latency = 1ms, .wild_discard = true};
    ASSERT_OK(rig.open());
    ASSERT_OK(rig.write(0, 20, 1));
    ASSERT_OK(rig.stop());
    {
      Task<Status> format = format_cache(rig.flash, rig.layout, CacheId{43});
      ASSERT_FALSE(format.await_ready());
      for (int i = 0; i < turns && !format.done(); ++i) rig.loop.turn();
      finished = format.done();
    }
    rig.crash();
    rig.ledger = {};
    Result<Superblock> found = rig.loop.run(read_superblock(rig.flash));
    ASSERT_TRUE(found.ok() || !finished);
    if (!found.ok()) continue;
    // Either the old cache was not touched yet, or the new one is empty.
    ASSERT_OK(rig.open());
    EXPECT_EQ(rig.read(0, 20), all(20, found->id == CacheId{42} ? 1 : 0)) << turns;
  }
}

}  // namespace
}  // namespace tenure::testing
