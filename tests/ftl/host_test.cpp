// What the daemon tells the engine about the host's devices.

#include "tests/ftl/rig.h"

namespace tenure::testing {
namespace {

TEST(SuspectSsd, GivesUpItsDirtyDataAndTakesNoMoreUntilItIsCleared) {
  Rig rig(Mode::kWriteBack);
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.write(0, 8, 1));
  ASSERT_EQ(rig.stats().dirty, 32_KiB);
  rig.cache->set_suspect(0, true);
  ASSERT_OK(rig.write(4, 8, 2));
  EXPECT_EQ(rig.on_disk(4, 8), all(8, 2));
  rig.pass(std::chrono::seconds(2));
  EXPECT_EQ(rig.stats().dirty, 0_B);
  EXPECT_EQ(rig.on_disk(0, 4), all(4, 1));
  rig.cache->set_suspect(0, false);
  ASSERT_OK(rig.write(0, 1, 3));
  EXPECT_EQ(rig.stats().dirty, 4_KiB);
}

TEST(SectorSize, StaysWithTheVolumeUnlessItIsOverridden) {
  Rig rig;
  const auto served_with = [&](Geometry geometry) {
    SimDevice disk(rig.loop, {.name = "d", .identity = "d", .size = 1_MiB, .geometry = geometry});
    rig.backings = {{"d", &disk}};
    rig.open().or_throw();
    const Bytes sector = rig.stats().volumes[0].geometry.sector;
    rig.stop().or_throw();
    return sector;
  };
  EXPECT_EQ(served_with({.sector = 4_KiB}), 4_KiB);
  EXPECT_EQ(served_with({.sector = 512_B}), 4_KiB);
  EXPECT_EQ(served_with({.sector = 512_B, .overrides_cache = true}), 512_B);
  EXPECT_EQ(served_with({.sector = 4_KiB}), 512_B);
}

}  // namespace
}  // namespace tenure::testing
