#include <cerrno>
#include <cstring>

#include "ftl/format/superblock.h"
#include "tests/ftl/rig.h"

namespace tenure::testing {
namespace {

/// A write-back cache of 16 data zones, whose log the test steers.
struct WornLogRig : Rig {
  explicit WornLogRig(Bytes zone = 64_KiB, size_t members = 1)
      : Rig(Mode::kWriteBack, {.data = zone * 16,
                               .container = zone,
                               .members = members,
                               .zones = ZoneGeometry{zone, zone, 4}}) {}

  /// Commits versions of block 0 until the log has reached that page.
  void commit_up_to(uint64_t page) {
    while (log()->end < page) {
      write(0, 1, ++version).or_throw();
      flush().or_throw();
    }
  }
  void make_read_only(Offset zone) { flash.wear_out(zone, SimDevice::Wear::kReadOnly); }
  void make_offline(Offset zone) { flash.wear_out(zone, SimDevice::Wear::kOffline); }
  /// Has them fail as they do in a read-only zone of a drive.
  void make_unreadable(Offset first, uint64_t pages) {
    const Offset end = first + blocks_to_bytes(pages);
    const auto hits_them = [first, end](DeviceOp op, Extent extent) {
      return op == DeviceOp::kRead && extent.offset < end && extent.end() > first;
    };
    fail(flash, hits_them, kWornZone);
  }
  /// The only data zone with log pages.
  Offset stand_in() {
    for (Slot slot{}; raw(slot) < layout.slots(); slot = slot + 1) {
      const uint64_t at = layout.slot_offset(slot).value;
      if (std::memcmp(&flash.contents()[at], "TENURELG", 8) == 0)
        return Offset{at - at % layout.container_stride.count};
    }
    throw Failure("there is no stand-in");
  }
  /// Cuts the power once the log has reached that page, before the ledger has any more of it.
  void crash_with_unnoted_commits_up_to(uint64_t page) {
    const std::optional<LedgerEntry> noted = loop.run(ledger.load("id-disk0")).or_throw();
    commit_up_to(page);
    crash();
    loop.run(ledger.store("id-disk0", noted.value())).or_throw();
  }
  void expect_last_version_after_crash() {
    ASSERT_OK(crash_and_open());
    EXPECT_EQ(read(0, 1), all(1, version));
    EXPECT_GT(stats().dirty, 0_B);
  }
  /// Makes cache 43 behind a read-only first zone, which keeps the superblock of cache 42.
  void format_behind_old_superblock() {
    make_read_only(Offset{});
    loop.run(format_cache(flash, layout, CacheId{43})).or_throw();
  }

  int version = 0;
};

TEST(WornLog, AStandInIsKnownWhateverItBeginsWith) {
  for (const auto& [pages, filler] : {std::pair(1U, 0x5a), std::pair(70U, 0)}) {
    WornLogRig rig(512_KiB);
    ASSERT_OK(rig.open());
    rig.commit_up_to(110);
    rig.make_read_only(rig.layout.page_offset(0));
    rig.commit_up_to(116);
    rig.crash();
    std::memset(&rig.flash.contents()[rig.stand_in().value], filler, pages * kBlockSize);
    rig.expect_last_version_after_crash();
  }
}

TEST(WornLog, PagesAfterALongUnreadableStretchCount) {
  WornLogRig rig(1_MiB);
  ASSERT_OK(rig.open());
  rig.commit_up_to(180);
  rig.crash();
  rig.make_read_only(rig.layout.page_offset(0));
  rig.make_unreadable(rig.layout.page_offset(0), 128);
  rig.expect_last_version_after_crash();
  rig.commit_up_to(190);
  rig.expect_last_version_after_crash();
}

TEST(WornLog, AnEndThatWearHidesIsDamageThoughTheLedgerLagsBehind) {
  for (const bool in_stand_in : {false, true}) {
    for (const bool offline : {false, true}) {
      SCOPED_TRACE(std::to_string(in_stand_in) + std::to_string(offline));
      WornLogRig rig;
      ASSERT_OK(rig.open());
      rig.commit_up_to(12);
      if (in_stand_in) rig.make_read_only(rig.layout.page_offset(16));
      rig.crash_with_unnoted_commits_up_to(22);
      const uint64_t epoch = rig.log()->next_epoch;
      const Offset zone = in_stand_in ? rig.stand_in() : rig.layout.page_offset(16);
      offline ? rig.make_offline(zone) : rig.make_read_only(zone);
      rig.make_unreadable(zone + blocks_to_bytes(2), 14);
      EXPECT_GT(rig.log()->next_epoch, epoch + 1000);
      ASSERT_EQ(rig.open().code(), EBADMSG);
      rig.options.force = true;
      ASSERT_OK(rig.open());
      rig.options.force = false;
      rig.commit_up_to(rig.log()->end + 4);
      Rig::heal(rig.flash);
      rig.expect_last_version_after_crash();
    }
  }
}

TEST(WornLog, NothingIsHiddenBehindACleanStop) {
  WornLogRig rig(512_KiB);
  ASSERT_OK(rig.open());
  rig.commit_up_to(8);
  ASSERT_OK(rig.stop());
  rig.make_read_only(rig.layout.page_offset(0));
  rig.make_unreadable(rig.layout.page_offset(rig.log()->end), 4);
  rig.expect_last_version_after_crash();
}

TEST(WornLog, DirtyDataGoesToTheDiskIfAPageCannotBeCopied) {
  WornLogRig rig;
  ASSERT_OK(rig.open());
  rig.commit_up_to(8);
  rig.make_read_only(rig.layout.page_offset(0));
  rig.make_unreadable(rig.layout.page_offset(7), 1);
  ASSERT_OK(rig.write(0, 1, ++rig.version));
  ASSERT_OK(rig.flush());
  EXPECT_TRUE(rig.stats().flash_failed);
  ASSERT_OK(rig.stop());
  EXPECT_EQ(rig.on_disk(0, 1), all(1, rig.version));
  ASSERT_OK(rig.open());
  rig.commit_up_to(rig.log()->end + 4);
  rig.expect_last_version_after_crash();
}

TEST(WornLog, TheSuperblockIsFoundInAReadOnlyZoneOfTheLog) {
  WornLogRig rig;
  rig.format_behind_old_superblock();
  ASSERT_OK(rig.open());
  rig.commit_up_to(8);
  rig.make_read_only(rig.layout.page_offset(0));
  rig.expect_last_version_after_crash();
  EXPECT_EQ(rig.stats().id, CacheId{43});
  rig.make_offline(rig.layout.page_offset(0));
  rig.expect_last_version_after_crash();
}

TEST(WornLog, AStandInOutranksTheSuperblockOfAnEarlierLog) {
  WornLogRig rig;
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.stop());
  rig.make_read_only(rig.layout.page_offset(0));
  ASSERT_OK(rig.loop.run(format_cache(rig.flash, rig.layout, CacheId{43})));
  rig.make_read_only(Offset{});
  EXPECT_EQ(rig.loop.run(read_superblock(rig.flash)).or_throw().id, CacheId{43});
  rig.make_read_only(rig.stand_in());
  EXPECT_EQ(rig.loop.run(read_superblock(rig.flash)).or_throw().id, CacheId{43});
}

TEST(WornLog, AnSsdThatCannotForgetACacheDoesNotRejoinIt) {
  for (const uint64_t zone : {0U, 1U}) {
    WornLogRig rig(64_KiB, 2);
    const CacheMembers members = rig.loop.run(find_members(rig.given)).or_throw();
    rig.make_read_only(Offset{} + 64_KiB * zone);
    const auto format_for = [&](std::optional<size_t> seat) {
      Replacement next =
          Replacement::plan(members, seat, rig.flash.info(), {}, CacheId{43}).or_throw();
      next.ssd().device = &rig.flash;
      return rig.loop.run(next.format(rig.loop));
    };
    const Bytes erased = rig.flash.counters().discarded;
    EXPECT_NE(format_for(0).message().find("was in this cache before"), std::string::npos);
    EXPECT_EQ(rig.flash.counters().discarded, erased);
    EXPECT_OK(format_for(std::nullopt));
  }
}

}  // namespace
}  // namespace tenure::testing
