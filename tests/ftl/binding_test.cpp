#include <gmock/gmock.h>

#include "ftl/format/superblock.h"
#include "tests/ftl/rig.h"

namespace tenure::testing {
namespace {

using namespace std::chrono_literals;
using ::testing::HasSubstr;

TEST(BindingTest, AChangedDiskStartsColdAfterAStopOrACrash) {
  for (const bool crashes : {false, true}) {
    Rig rig;
    ASSERT_OK(rig.open());
    rig.read(0, 64);
    rig.pass(10s);
    crashes ? rig.crash() : rig.stop().or_throw();
    rig.write_disk_directly(3, 1, 7);
    EXPECT_EQ(rig.check(true).stale.ranges,
              std::vector<VolumeExtent>({{"disk0", blocks_at(3, 1)}}));
    ASSERT_OK(rig.open());
    EXPECT_EQ(rig.stats().cached, 0_B);
    EXPECT_EQ(rig.read(3, 1), all(1, 7));
  }
}

TEST(BindingTest, AChangedDiskIsReportedUntilTheReportIsTaken) {
  Rig rig;
  std::vector<std::string> reported;
  Status answer(EIO, "not taken");
  rig.options.on_changed_disk = [&](const std::string& identity) {
    reported.push_back(identity);
    return answer;
  };
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.stop());
  rig.write_disk_directly(0, 1, 7);
  EXPECT_EQ(rig.open().message(), "not taken");
  answer = Status();
  for (int start = 0; start < 2; ++start) {
    ASSERT_OK(rig.open());
    ASSERT_OK(rig.stop());
  }
  EXPECT_EQ(reported, std::vector<std::string>(2, "id-disk0"));
}

TEST(BindingTest, AChangedDiskIsRefusedWhileDataIsDirty) {
  Rig rig(Mode::kWriteBack);
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.write(100, 4, 1));
  ASSERT_OK(rig.stop());
  rig.write_disk_directly(0, 1, 7);
  EXPECT_THAT(rig.open().message(), HasSubstr("was changed while the cache held 16 KiB"));
  rig.options.force = true;
  ASSERT_OK(rig.open());
  EXPECT_EQ(rig.read(100, 4), all(4, 1));
}

TEST(BindingTest, DisksAreFoundByIdentityInAnyOrderAndNoNameMovesToAnother) {
  Rig rig(Mode::kWriteBack, {.disks = 2});
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.write(0, 4, 1, 0));
  ASSERT_OK(rig.write(0, 4, 2, 1));
  ASSERT_OK(rig.stop());
  std::swap(rig.backings[0].device, rig.backings[1].device);
  EXPECT_THAT(rig.open().message(), HasSubstr("the name \"disk0\" belongs to another disk"));
  rig.backings[0].name = "disk1";
  rig.backings[1].name = "renamed";
  ASSERT_OK(rig.open());
  EXPECT_EQ(rig.read(0, 4, 0), all(4, 2));
  EXPECT_EQ(rig.read(0, 4, 1), all(4, 1));
  ASSERT_OK(rig.loop.run(rig.cache->destage_all()).status);
  EXPECT_EQ(rig.on_disk(0, 4, 0), all(4, 1));
  EXPECT_EQ(rig.on_disk(0, 4, 1), all(4, 2));
}

TEST(BindingTest, AGrownDiskIsAcceptedAndAShrunkOneRefused) {
  Rig rig(Mode::kWriteBack);
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.write(0, 4, 1));
  ASSERT_OK(rig.stop());
  rig.disk().resize(12_MiB);
  ASSERT_OK(rig.open());
  EXPECT_EQ(rig.cache->size(rig.id()), 12_MiB);
  EXPECT_EQ(rig.read(0, 4), all(4, 1));
  ASSERT_OK(rig.write(3000, 1, 2));
  ASSERT_OK(rig.stop());
  rig.disk().resize(8_MiB);
  EXPECT_THAT(rig.open().message(), HasSubstr("has shrunk from 12 MiB to 8 MiB"));
}

TEST(BindingTest, ABoundDiskMustBeGivenUntilItIsDetachedOrForgotten) {
  Rig rig(Mode::kWriteBack, {.disks = 3});
  ASSERT_OK(rig.open());
  for (size_t volume = 0; volume < 3; ++volume) ASSERT_OK(rig.write(0, 4, 1, volume));
  const VolumeId last = rig.id(2);
  const DetachReport report = rig.loop.run(rig.cache->detach(last, false));
  EXPECT_OK(report.write_out.status);
  EXPECT_EQ(rig.on_disk(0, 4, 2), all(4, 1));
  EXPECT_EQ(rig.loop.run(rig.cache->flush(last)).code(), ENODEV);
  ASSERT_OK(rig.write(0, 4, 2, 1));
  ASSERT_OK(rig.stop());

  rig.backings.resize(1);
  EXPECT_THAT(rig.open().message(), HasSubstr("bound to another disk, \"disk1\""));
  rig.options.forget_missing = true;
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.stop());

  // A new disk takes a freed volume number, and none of its blocks.
  rig.options.forget_missing = false;
  rig.add_disk(8_MiB);
  ASSERT_OK(rig.open());
  EXPECT_EQ(rig.read(0, 4, 1), all(4, 0));
  EXPECT_EQ(rig.read(0, 4, 0), all(4, 1));
}

TEST(BindingTest, ADiskWithDirtyDataInAnotherCacheIsRefused) {
  Rig rig(Mode::kWriteBack);
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.write(0, 4, 1));
  ASSERT_OK(rig.stop());
  ASSERT_OK(rig.loop.run(format_cache(rig.flash, rig.layout, CacheId{43})));
  EXPECT_THAT(rig.open().message(), HasSubstr("cache 000000000000002a may hold dirty data"));
}

TEST(BindingTest, ACacheThatAnotherStoodInForStartsCold) {
  Rig rig;
  ASSERT_OK(rig.open());
  rig.read(1000, 64);
  ASSERT_OK(rig.stop());
  ASSERT_OK(rig.loop.run(rig.ledger.store("id-disk0", {.cache = CacheId{43}})));
  ASSERT_OK(rig.open());
  EXPECT_EQ(rig.stats().cached, 0_B);
}

TEST(BindingTest, RefusesTheSameDiskOrNameTwice) {
  Rig rig(Mode::kWriteThrough, {.disks = 2});
  rig.backings[1].name = "disk0";
  EXPECT_THAT(rig.open().message(), HasSubstr("two disks are named"));
  rig.backings[1] = {"again", &rig.disk(0)};
  EXPECT_THAT(rig.open().message(), HasSubstr("are the same disk"));
}

}  // namespace
}  // namespace tenure::testing
