#include <cstring>

#include "ftl/format/superblock.h"
#include "ftl/members.h"
#include "tests/ftl/rig.h"

namespace tenure::testing {
namespace {

using Wear = SimDevice::Wear;

/// 16 data zones of 16 blocks.
struct ZonedRig : Rig {
  explicit ZonedRig(Mode mode) : Rig(mode, {.zones = ZoneGeometry{64_KiB, 64_KiB, 4}}) {}

  void wear_out(uint32_t container, Wear wear) {
    flash.wear_out(layout.container_offset(ContainerId{container}), wear);
  }
  void wear_out_log(uint64_t page, Wear wear) { flash.wear_out(layout.page_offset(page), wear); }
  /// Has the log go round its ring, with a flush for each write to the first 8 blocks.
  void lap(int version) {
    for (uint64_t page = 0; page < layout.log_pages(); ++page) {
      ASSERT_OK(write(page % 8, 1, version));
      ASSERT_OK(flush());
    }
  }
  [[nodiscard]] uint32_t count(ContainerState state) const {
    return stats().containers[raw(state)];
  }
  /// Writes four times what the cache holds.
  void churn(int version) {
    for (uint64_t block = 1000; block < 2024; block += 4) ASSERT_OK(write(block, 4, version));
    ASSERT_OK(loop.run(cache->drain()));
  }
};

TEST(Zones, CleanRestartsGoOnInTheOpenZone) {
  ZonedRig rig(Mode::kWriteBack);
  for (uint64_t block = 0; block < 40; ++block) {
    ASSERT_OK(rig.open());
    ASSERT_OK(rig.write(block, 1, 7));
    ASSERT_OK(rig.stop());
  }
  ASSERT_OK(rig.open());
  EXPECT_EQ(rig.count(ContainerState::kFree), 13U);
  EXPECT_EQ(rig.stats().lifetime_erasures, 0U);
  ASSERT_OK(rig.write(40, 1, 7));
  ASSERT_OK(rig.flush());
  ASSERT_OK(rig.crash_and_open());
  EXPECT_EQ(rig.hits(0, 41), 41U);
  EXPECT_EQ(rig.read(0, 41), all(41, 7));
}

TEST(Zones, WornOnesThatAreEmptyCostOnlyThemselves) {
  ZonedRig rig(Mode::kWriteBack);
  rig.wear_out(0, Wear::kOffline);
  rig.wear_out(9, Wear::kReadOnly);
  ASSERT_OK(rig.loop.run(format_cache(rig.flash, rig.layout, CacheId{43})));
  ASSERT_OK(rig.open());
  rig.churn(1);
  EXPECT_FALSE(rig.stats().flash_failed);
  EXPECT_EQ(rig.count(ContainerState::kRetired), 2U);
  EXPECT_EQ(rig.hits(1924, 100), 100U);
  EXPECT_EQ(rig.read(1000, 1024), all(1024, 1));
}

TEST(Zones, DirtyDataIsReadFromAReadOnlyOneAndNeverReplacedByOlderData) {
  ZonedRig rig(Mode::kWriteBack);
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.write(0, 48, 1));
  ASSERT_OK(rig.stop());
  rig.wear_out(0, Wear::kReadOnly);
  rig.wear_out(1, Wear::kOffline);
  ASSERT_OK(rig.open());
  for (int pass = 0; pass < 5; ++pass) EXPECT_EQ(rig.read(16, 16), all(16, Rig::kUnreadable));
  EXPECT_EQ(rig.read(0, 16), all(16, 1));
  EXPECT_EQ(rig.read(32, 16), all(16, 1));
  ASSERT_OK(rig.write(16, 16, 2));
  rig.churn(3);
  EXPECT_FALSE(rig.stats().flash_failed);
  EXPECT_EQ(rig.count(ContainerState::kRetired), 2U);
  EXPECT_EQ(rig.read(0, 16), all(16, 1));
  EXPECT_EQ(rig.read(16, 16), all(16, 2));
}

TEST(Zones, OneThatWearsOutUnderCleanWritesIsLeftBehind) {
  ZonedRig rig(Mode::kWriteThrough);
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.write(0, 4, 1));
  ASSERT_OK(rig.loop.run(rig.cache->drain()));
  rig.wear_out(0, Wear::kOffline);
  rig.wear_out(5, Wear::kReadOnly);
  ASSERT_OK(rig.write(4, 4, 1));
  ASSERT_OK(rig.loop.run(rig.cache->drain()));
  rig.churn(2);
  EXPECT_FALSE(rig.stats().flash_failed);
  EXPECT_EQ(rig.count(ContainerState::kRetired), 2U);
  EXPECT_EQ(rig.hits(1924, 100), 100U);
  ASSERT_OK(rig.flush());
  ASSERT_OK(rig.crash_and_open());
  EXPECT_EQ(rig.read(0, 8), all(8, 1));
  EXPECT_EQ(rig.read(1000, 1024), all(1024, 2));
}

TEST(Zones, DirtyDataThatAWornOneRefusesGoesToTheDisk) {
  ZonedRig rig(Mode::kWriteBack);
  ASSERT_OK(rig.open());
  rig.wear_out(0, Wear::kReadOnly);
  ASSERT_OK(rig.write(0, 4, 1));
  ASSERT_OK(rig.flush());
  ASSERT_OK(rig.crash_and_open());
  EXPECT_EQ(rig.read(0, 4), all(4, 1));
  EXPECT_EQ(rig.count(ContainerState::kRetired), 1U);
  EXPECT_FALSE(rig.stats().flash_failed);
}

void expect_laps_to_outlast_crashes(ZonedRig& rig, std::initializer_list<int> versions) {
  for (const int version : versions) {
    rig.lap(version);
    EXPECT_FALSE(rig.stats().flash_failed);
    ASSERT_OK(rig.crash_and_open());
    EXPECT_EQ(rig.hits(0, 8), 8U);
    EXPECT_EQ(rig.read(0, 8), all(8, version));
  }
}

TEST(Zones, AnyZoneOfTheLogMayTurnReadOnlyUnderDirtyData) {
  for (uint64_t zone = 0; zone < ZonedRig(Mode::kWriteBack).layout.log_containers; ++zone) {
    SCOPED_TRACE(zone);
    ZonedRig rig(Mode::kWriteBack);
    ASSERT_OK(rig.open());
    rig.lap(1);
    rig.crash();
    rig.wear_out_log(zone * 16, Wear::kReadOnly);
    ASSERT_OK(rig.open());
    EXPECT_EQ(rig.read(0, 8), all(8, 1));
    ASSERT_NO_FATAL_FAILURE(expect_laps_to_outlast_crashes(rig, {2, 3}));
    EXPECT_EQ(rig.count(ContainerState::kRetired), 1U);
  }
}

TEST(Zones, ZonesOfTheLogMayWearOutInAFullCacheThatIsBusy) {
  ZonedRig rig(Mode::kWriteBack);
  ASSERT_OK(rig.open());
  rig.churn(1);
  // Each time, the zone in which the log is being written.
  int left = 0;
  const auto begins_log_page = [&](Offset offset) {
    return std::memcmp(&rig.flash.contents()[offset.value / (64_KiB).count * (64_KiB).count],
                       "TENURELG", 8) == 0;
  };
  Rig::fail(
      rig.flash,
      [&](DeviceOp op, Extent extent) {
        if (left == 0 || op != DeviceOp::kWrite || !begins_log_page(extent.offset)) return false;
        rig.flash.wear_out(extent.offset, Wear::kReadOnly);
        return --left >= 0;
      },
      kWornZone);
  for (const int version : {3, 2}) {
    left = 1;
    rig.churn(version);
    ASSERT_OK(rig.flush());
    EXPECT_EQ(left, 0);
  }
  EXPECT_FALSE(rig.stats().flash_failed);
  ASSERT_OK(rig.crash_and_open());
  EXPECT_GT(rig.stats().dirty, 0_B);
  EXPECT_EQ(rig.read(1000, 1024), all(1024, 2));
}

TEST(Zones, AnOfflineZoneOfTheLogThatHeldNothingLiveCostsOnlyItself) {
  ZonedRig rig(Mode::kWriteBack);
  rig.wear_out_log(0, Wear::kOffline);
  ASSERT_OK(rig.loop.run(format_cache(rig.flash, rig.layout, CacheId{43})));
  ASSERT_OK(rig.open());
  rig.wear_out_log(48, Wear::kOffline);
  ASSERT_NO_FATAL_FAILURE(expect_laps_to_outlast_crashes(rig, {1, 2}));
  EXPECT_EQ(rig.count(ContainerState::kRetired), 2U);
}

TEST(Zones, AnOfflineZoneWithTheEndOfTheLogNeverBringsOlderDataBack) {
  for (const Mode mode : {Mode::kWriteBack, Mode::kWriteThrough}) {
    ZonedRig rig(mode);
    ASSERT_OK(rig.open());
    rig.lap(1);
    rig.lap(2);
    ASSERT_OK(rig.write(0, 8, 3));
    ASSERT_OK(rig.flush());
    rig.crash();
    rig.wear_out_log(rig.log()->end - 1, Wear::kOffline);
    const Status opened = rig.open();
    if (mode == Mode::kWriteBack) {
      EXPECT_EQ(opened.code(), EBADMSG) << opened.message();
      continue;
    }
    ASSERT_OK(opened);
    EXPECT_EQ(rig.read(0, 8), all(8, 3));
    rig.lap(4);
    EXPECT_FALSE(rig.stats().flash_failed);
  }
}

TEST(Zones, DirtyDataGoesToTheDiskIfTheEndOfTheLogGoesOfflineUnderIt) {
  ZonedRig rig(Mode::kWriteBack);
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.write(0, 4, 1));
  ASSERT_OK(rig.flush());
  rig.wear_out_log(0, Wear::kOffline);
  ASSERT_OK(rig.write(4, 4, 1));
  ASSERT_OK(rig.flush());
  ASSERT_OK(rig.stop());
  EXPECT_EQ(rig.on_disk(0, 8), all(8, 1));
  ASSERT_OK(rig.open());
  rig.lap(2);
  ASSERT_OK(rig.crash_and_open());
  EXPECT_EQ(rig.hits(0, 8), 8U);
}

TEST(Zones, FormatRefusesADriveWithoutItsFirstTwoBeforeItErasesAny) {
  ZonedRig rig(Mode::kWriteThrough);
  ASSERT_OK(rig.open());
  rig.churn(1);
  ASSERT_OK(rig.stop());
  rig.flash.wear_out(Offset{}, Wear::kReadOnly);
  rig.wear_out_log(0, Wear::kReadOnly);
  const std::vector<std::byte> before(rig.flash.contents().begin(), rig.flash.contents().end());

  const Status refusal = rig.loop.run(format_cache(rig.loop, {&rig.flash}, rig.plan, CacheId{43}));
  EXPECT_NE(refusal.message().find("dm-linear"), std::string::npos) << refusal.message();
  EXPECT_TRUE(std::ranges::equal(before, rig.flash.contents()));
}

TEST(Zones, TheLogStandsInForTheSuperblocks) {
  for (const Wear wear : {Wear::kReadOnly, Wear::kOffline}) {
    ZonedRig rig(Mode::kWriteBack);
    ASSERT_OK(rig.open());
    rig.lap(1);
    rig.lap(2);
    rig.flash.wear_out(Offset{}, wear);
    ASSERT_OK(rig.crash_and_open());
    EXPECT_EQ(rig.hits(0, 8), 8U);
    EXPECT_EQ(rig.read(0, 8), all(8, 2));
    ASSERT_OK(rig.loop.run(rig.cache->detach(rig.id(), false)).write_out.status);
    ASSERT_OK(rig.stop());

    ASSERT_OK(rig.loop.run(format_cache(rig.flash, rig.layout, CacheId{43})));
    ASSERT_OK(rig.open());
    EXPECT_EQ(rig.stats().id, CacheId{43});
    rig.lap(3);
    ASSERT_OK(rig.crash_and_open());
    EXPECT_EQ(rig.hits(0, 8), 8U);
  }
}

}  // namespace
}  // namespace tenure::testing
