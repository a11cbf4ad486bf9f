// Older copies of the cache, other disks, and disks that were used without it.

#include <gmock/gmock.h>

#include <algorithm>
#include <cstring>
#include <utility>

#include "base/checksum.h"
#include "ftl/disks/evidence.h"
#include "ftl/format/superblock.h"
#include "tests/ftl/rig.h"
#include "tests/ftl/simulator/disk_model.h"

namespace tenure::testing {
namespace {

using namespace std::chrono_literals;
using ::testing::HasSubstr;

std::vector<std::byte> image_of(SimDevice& device) {
  return {device.contents().begin(), device.contents().end()};
}

void restore_image(SimDevice& device, const std::vector<std::byte>& image) {
  std::ranges::copy(image, device.contents().begin());
}

/// A filesystem in the second half of the rig's disk.
Task<DiskSurvey> survey_of_second_half(Device& /*disk*/) {
  DiskSurvey survey;
  survey.tenants.push_back({1024, {blocks_at(1024, 1024)}});
  co_return survey;
}

TEST(OlderCopyTest, OneFromTheMiddleOfARunIsRefusedAndThenSuperseded) {
  Rig rig(Mode::kWriteBack);
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.write(100, 4, 1));
  ASSERT_OK(rig.flush());
  const std::vector<std::byte> older = image_of(rig.flash);
  ASSERT_OK(rig.write(100, 4, 2));
  ASSERT_OK(rig.flush());
  rig.crash();
  const std::vector<std::byte> newer = image_of(rig.flash);

  restore_image(rig.flash, older);
  EXPECT_THAT(rig.open().message(), HasSubstr("an older copy of the cache"));
  restore_image(rig.flash, newer);
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.loop.run(rig.cache->destage_all()).status);
  ASSERT_OK(rig.stop());

  restore_image(rig.flash, older);
  rig.options.force = true;
  ASSERT_OK(rig.open());
  EXPECT_EQ(rig.read(100, 4), all(4, 2));
}

TEST(OlderCopyTest, OneFromBeforeADiskWasAddedDoesNotTakeItAsNew) {
  Rig rig(Mode::kWriteBack);
  const std::vector<std::byte> empty = image_of(rig.flash);
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.write(100, 4, 1));
  ASSERT_OK(rig.stop());
  restore_image(rig.flash, empty);
  EXPECT_THAT(rig.open().message(), HasSubstr("an older copy of the cache"));
}

TEST(OlderCopyTest, AStaleStateDirectoryDoesNotVoidNewerDirtyData) {
  Rig rig(Mode::kWriteBack);
  ASSERT_OK(rig.open());
  Rig::fail_everything(rig.flash);
  static_cast<void>(rig.stop());
  Rig::heal(rig.flash);
  const MemoryLedger says_released = std::exchange(rig.ledger, {});
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.write(100, 4, 1));
  ASSERT_OK(rig.stop());

  rig.ledger = says_released;
  EXPECT_THAT(rig.open().message(), HasSubstr("has no record of disk0 with this cache"));
  rig.options.force = true;
  ASSERT_OK(rig.open());
  EXPECT_EQ(rig.read(100, 4), all(4, 1));
}

TEST(OlderCopyTest, ALedgerThatHangsHoldsUpOneFlushBriefly) {
  struct HungLedger : MemoryLedger {
    explicit HungLedger(Loop& its_loop) : loop(its_loop) {}
    Task<> note(const std::string& /*disk*/, size_t /*log*/, LogProgress /*progress*/) override {
      co_await loop.sleep(1h);
    }
    Loop& loop;
  };
  Rig rig(Mode::kWriteBack);
  HungLedger ledger(rig.loop);
  rig.cache =
      rig.loop.run(Cache::open(rig.loop, rig.flash, rig.backings, rig.options, ledger)).or_throw();
  const Instant start = rig.loop.now();
  for (int version = 1; version < 20; ++version) {
    ASSERT_OK(rig.write(100, 1, version));
    ASSERT_OK(rig.flush());
  }
  EXPECT_EQ(rig.loop.now() - start, 250ms);
  rig.crash();
}

TEST(BareDiskTest, AMountAfterACrashIsSeenUnderDirtyData) {
  Rig rig(Mode::kWriteThrough);
  rig.options.survey = survey_of_second_half;
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.loop.run(rig.cache->set_mode(Mode::kWriteAround)));
  ASSERT_OK(rig.write(1024, 1, 1));  // Its own mount, which must raise no alarm.
  ASSERT_OK(rig.loop.run(rig.cache->set_mode(Mode::kWriteBack)));
  ASSERT_OK(rig.write(1100, 4, 1));
  ASSERT_OK(rig.flush());
  rig.pass(3s);
  rig.crash();
  rig.write_disk_directly(1024, 1, 7);
  EXPECT_THAT(rig.open().message(), HasSubstr("was changed while"));
  rig.write_disk_directly(1024, 1, 1);
  EXPECT_OK(rig.open());
}

TEST(BareDiskTest, ARawWriteUnderAnyCleanBlockIsSeen) {
  for (const uint64_t block : {1501, 1577, 1698}) {
    Rig rig;
    ASSERT_OK(rig.open());
    rig.read(1500, 200);
    ASSERT_OK(rig.stop());
    rig.write_disk_directly(block, 1, 7);
    ASSERT_OK(rig.open());
    EXPECT_EQ(rig.read(block, 1), all(1, 7));
  }
}

TEST(BareDiskTest, AChangeToABlockThatEndsInItsOwnChecksumIsSeen) {
  for (const uint64_t block : {1024, 1500}) {  // A landmark, and a block that is only cached.
    Rig rig;
    rig.options.survey = survey_of_second_half;
    const auto bytes = rig.disk().contents().subspan(block * kBlockSize, kBlockSize);
    const auto write_sealed = [&](std::byte first) {
      bytes[0] = first;
      const uint32_t seal = crc32c(bytes.first(kBlockSize - 4));
      std::memcpy(&bytes[kBlockSize - 4], &seal, 4);
      return crc32c(bytes);
    };
    const uint32_t before = write_sealed(std::byte{1});
    ASSERT_OK(rig.open());
    rig.read(1500, 1);
    ASSERT_OK(rig.stop());
    ASSERT_EQ(write_sealed(std::byte{2}), before);
    ASSERT_OK(rig.open());
    EXPECT_EQ(rig.stats().recovery.changed_disks, 1);
  }
}

TEST(BareDiskTest, WithNoTimeToCompareOnlyUnmountedFilesystemsStayWarm) {
  for (const bool trusted : {false, true}) {
    Rig rig;
    rig.options.survey = survey_of_second_half;
    rig.options.verify_time = 0s;
    rig.options.trust_disks = trusted;
    ASSERT_OK(rig.open());
    rig.read(1000, 48);
    ASSERT_OK(rig.stop());
    ASSERT_OK(rig.open());
    EXPECT_EQ(rig.hits(1000, 24), trusted ? 24 : 0);
    EXPECT_EQ(rig.hits(1024, 24), 24);
  }
}

TEST(BareDiskTest, AFilesystemMadeDuringTheRunIsWatchedToo) {
  Rig rig;
  rig.options.survey = [&rig](Device& disk) {
    const auto blank = []() -> Task<DiskSurvey> {
      DiskSurvey survey;
      survey.layout_blocks.push_back(0);
      co_return survey;
    };
    return rig.on_disk(0, 1) == all(1, 0) ? blank() : survey_of_second_half(disk);
  };
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.write(0, 1, 1));
  rig.pass(5s);
  rig.crash();
  EXPECT_TRUE(
      DiskEvidence::decode(rig.log()->volumes[0].value().record.evidence).checksum_of(1024));
}

class ReplacementTest : public ::testing::Test, public Rig {
 protected:
  ReplacementTest() : Rig(Mode::kWriteBack, {.disks = 2}) {}

  void SetUp() override {
    fill_sectors(disk(0).contents(), Offset{}, 5);
    ASSERT_OK(open());
    ASSERT_OK(write(100, 4, 1, 0));
    ASSERT_OK(write(100, 4, 2, 1));
    ASSERT_OK(stop());
    add_disk(8_MiB);
    backings = {{"disk0", &disk(2)}, {"disk1", &disk(1)}};
  }
};

TEST_F(ReplacementTest, ACopyIsTakenOnlyWhenNamedAndOnlyIfItMatches) {
  options.replace = {"disk0"};
  for (const bool force : {true, false}) {
    options.force = force;
    EXPECT_THAT(open().message(), HasSubstr("does not match the disk of volume \"disk0\""));
  }
  restore_image(disk(2), image_of(disk(0)));
  options.replace = {};
  EXPECT_THAT(open().message(), HasSubstr("--replace disk0"));
  options.replace = {"disk0"};
  ASSERT_OK(open());
  ASSERT_OK(loop.run(cache->destage_all()).status);
  EXPECT_EQ(on_disk(100, 4, 2), all(4, 1));
  EXPECT_EQ(on_disk(100, 4, 0), all(4, 5));
}

TEST_F(ReplacementTest, TheDiskOfAnotherVolumeIsNeverTaken) {
  backings = {{"disk0", &disk(1)}};
  options.replace = {"disk0"};
  options.force = options.offline = true;
  EXPECT_THAT(open().message(), HasSubstr("is known as the disk of volume \"disk1\""));
}

TEST_F(ReplacementTest, OneVolumeIsWrittenOutWhileTheOtherKeepsItsDirtyData) {
  backings = {{"any", &disk(1)}};
  options.offline = true;
  options.mode = Mode::kWriteThrough;
  ASSERT_OK(open());
  ASSERT_OK(loop.run(cache->destage_all()).status);
  EXPECT_EQ(on_disk(100, 4, 1), all(4, 2));
  crash();
  backings = {{"disk0", &disk(0)}, {"disk1", &disk(1)}};
  options.offline = false;
  ASSERT_OK(open());
  EXPECT_EQ(read(100, 4, 0), all(4, 1));
}

TEST(WrongDiskTest, ACacheIsNotTakenAsADisk) {
  Rig rig;
  ASSERT_OK(rig.loop.run(format_cache(rig.disk(), rig.layout, CacheId{43})));
  EXPECT_THAT(rig.open().message(), HasSubstr("is a Tenure cache"));
}

}  // namespace
}  // namespace tenure::testing
