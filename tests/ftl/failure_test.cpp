#include <gmock/gmock.h>

#include "base/log.h"
#include "ftl/format/log_reader.h"
#include "ftl/format/superblock.h"
#include "io/null_device.h"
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

TEST_F(DirtyCacheTest, AStoppedCacheThatTakesNoWritesCanStillBeWrittenOut) {
  crash();
  fail(flash, [](DeviceOp op, Extent) { return op != DeviceOp::kRead; });
  EXPECT_FALSE(open().ok());
  options.accept_read_only = true;
  ASSERT_OK(open());
  EXPECT_OK(loop.run(cache->destage_all()).status);
  EXPECT_OK(stop());
  EXPECT_EQ(on_disk(0, 20), all(20, 2));

  // The log still calls the blocks dirty. They must not reach the disk again, nor a copy of it.
  heal(flash);
  add_disk(8_MiB);
  backings.erase(backings.begin());
  options.force = true;
  ASSERT_OK(open());
  EXPECT_EQ(stats().dirty, 0_B);
}

TEST(BitFlipTest, MendingAPageFitsTheRingWhenTheLiveLogIsLongest) {
  // Only a large cache has a log whose slack is smaller than a checkpoint. Its data is not needed.
  class LogOnlyFlash final : public NullDevice {
   public:
    LogOnlyFlash(SimDevice& log, Bytes size)
        : NullDevice("flash", size), log_(log), info_{.size = size} {}
    [[nodiscard]] const DeviceInfo& info() const override { return info_; }
    Task<Status> read(Offset at, std::span<std::byte> data) override {
      return at.value < log_.info().size.count ? log_.read(at, data) : NullDevice::read(at, data);
    }
    Task<Status> write(Offset at, std::span<const std::byte> data) override {
      return at.value < log_.info().size.count ? log_.write(at, data) : NullDevice::write(at, data);
    }
    Task<Status> flush() override { return log_.flush(); }

   private:
    SimDevice& log_;
    DeviceInfo info_;
  };
  set_log_level(LogLevel::kOff);
  SimLoop loop;
  const Layout layout = Layout::for_data(2_GiB, 256_KiB).or_throw();
  SimDevice log(loop, {.size = layout.device_size() - layout.data_size()});
  LogOnlyFlash flash(log, layout.device_size());
  NullDevice disk("disk", 4_GiB);
  MemoryLedger ledger;
  const Superblock superblock{CacheId{5}, layout};
  loop.run(format_cache(flash, layout, superblock.id)).or_throw();
  const auto open = [&] {
    return loop.run(
        Cache::open(loop, flash, {{"disk", &disk}}, {.policy = online_policy("fifo")}, ledger));
  };
  std::unique_ptr<Cache> cache = open().or_throw();
  ASSERT_OK(loop.run(cache->prefetch(VolumeId{}, {Offset{}, 2_GiB - 64_MiB})));
  ASSERT_OK(loop.run(cache->stop()));

  // Pages with nothing in them make the checkpoint take all of its two periods.
  std::unique_ptr<LogImage> image = loop.run(read_log(loop, flash, superblock)).or_throw();
  PageHeader header = image->last;
  header.checkpoint.cursor = layout.slots() * 9 / 10;
  const uint64_t end = header.checkpoint.tail + 2 * layout.checkpoint_period();
  header.checkpoint.start = end - layout.checkpoint_period() * 9 / 10;
  for (uint64_t page = image->end; page < end; ++page) {
    header.number = header.previous_end = page;
    PageHeader written = header;
    if (page < header.checkpoint.start) written.checkpoint = image->last.checkpoint;
    encode_log_page(page_at(log.contents().subspan(layout.page_offset(page).value), 0), written,
                    {});
  }
  log.contents()[layout.page_offset(end - 9).value + 200] ^= std::byte{1};

  Result<std::unique_ptr<Cache>> reopened = open();
  ASSERT_OK(reopened.status());
  EXPECT_EQ((*reopened)->stats().recovery.repaired_pages, 1);
  EXPECT_EQ((*reopened)->stats().cached, 2_GiB - 64_MiB);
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
  pass(150ms);  // Until the next page is written, damage to this commit looks like a tear.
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
  EXPECT_EQ(loop.run(cache->destage_all()).failed, report.damaged_dirty.ranges);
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

TEST(FailingCacheTest, ALogThatWasUnreadableForOneStartDoesNotWinLater) {
  Rig rig;
  ASSERT_OK(rig.open());
  rig.read(1000, 8);
  for (int i = 0; i < 10; ++i) {
    ASSERT_OK(rig.stop());
    ASSERT_OK(rig.open());
  }
  rig.crash();
  const uint64_t end = rig.log()->end;
  ASSERT_GT(end, 40);
  const Offset from = rig.layout.page_offset(end - 20);
  const Offset to = rig.layout.page_offset(end);
  Rig::fail(rig.flash, [&](DeviceOp op, Extent extent) {
    return op == DeviceOp::kRead && extent.offset < to && from < extent.end();
  });
  ASSERT_OK(rig.open());
  Rig::heal(rig.flash);
  ASSERT_OK(rig.write(1000, 8, 2));
  ASSERT_OK(rig.flush());
  ASSERT_OK(rig.crash_and_open());
  EXPECT_EQ(rig.stats().recovery.changed_disks, 0);
  EXPECT_EQ(rig.read(1000, 8), all(8, 2));
}

TEST_F(DirtyCacheTest, ACommitWhoseDataWasTornIsUndoneWhole) {
  const MemoryLedger before_the_flush_ended = ledger;
  ASSERT_OK(write(0, 4, 3));
  ASSERT_OK(flush());
  crash();
  ledger = before_the_flush_ended;
  std::ranges::fill(flash.contents().subspan(place_on_flash(2).value, kSectorSize), std::byte{0});
  for (int start = 0; start < 2; ++start) {
    ASSERT_OK(open());
    EXPECT_EQ(read(0, 20), all(20, 2));
    crash();
  }
}

TEST_F(DirtyCacheTest, OneGoodSuperblockIsEnoughAndBothAreWrittenAgain) {
  crash();
  flash.contents()[20] ^= std::byte{1};
  EXPECT_EQ(check().damaged_superblocks, 1);
  std::ranges::fill(flash.contents().subspan(kBlockSize, kBlockSize), std::byte{0});
  ASSERT_OK(open());
  EXPECT_EQ(read(0, 20), all(20, 2));
  crash();
  EXPECT_EQ(check().damaged_superblocks, 0);
  for (const size_t at : {20, 1000, 4096 + 20, 4096 + 1000}) flash.contents()[at] ^= std::byte{1};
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
    Result<Superblock> found = rig.loop.run(read_superblock(rig.flash));
    ASSERT_TRUE(found.ok() || !finished);
    if (!found.ok()) continue;
    if (found->id != CacheId{42}) rig.ledger = {};
    // Either the old cache was not touched yet, or the new one is empty.
    ASSERT_OK(rig.open());
    EXPECT_EQ(rig.read(0, 20), all(20, found->id == CacheId{42} ? 1 : 0)) << turns;
  }
}

}  // namespace
}  // namespace tenure::testing
