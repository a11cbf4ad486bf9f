#include "io/lvm_metadata.h"

#include <gtest/gtest.h>

#include <string>

namespace tenure {
namespace {

constexpr std::string_view kGroupOfTwoDisks = R"(vg {
id = "x" # a comment with a { in it
status = ["READ", "WRITE"]
extent_size = 8192
physical_volumes {
pv0 { id = "other" pe_start = 2048 }
pv1 { id = "ours" device = "a \"quoted\" }" pe_start = 4096 }
}
logical_volumes {
split {
segment1 { start_extent = 0 extent_count = 2 stripe_count = 1 stripes = [ "pv1", 10 ] }
segment2 { start_extent = 2 extent_count = 1 stripe_count = 1 stripes = [ "pv0", 0 ] }
segment3 { start_extent = 3 extent_count = 1 stripe_count = 1 stripes = [ "pv1", 0 ] }
}
elsewhere {
segment1 { start_extent = 0 extent_count = 1 stripe_count = 1 stripes = [ "pv0", 1 ] }
segment2 { start_extent = 1 extent_count = 1 stripe_count = 1 stripes = [ "pv1", 1 ] }
}
striped { segment1 { extent_count = 2 stripe_count = 2 stripes = [ "pv1", 2, "pv0", 2 ] } }
}
}
contents = "Text Format Volume Group"
)";

TEST(LvmMetadataTest, FindsTheLinearVolumesThatBeginOnADisk) {
  const std::vector<LogicalVolume> volumes = logical_volumes_on(kGroupOfTwoDisks, "ours");
  ASSERT_EQ(volumes.size(), 1);
  EXPECT_EQ(volumes[0].extents,
            std::vector<Extent>({{Offset{} + 42_MiB, 8_MiB}, {Offset{} + 2_MiB, 4_MiB}}));
  EXPECT_TRUE(logical_volumes_on(kGroupOfTwoDisks, "neither").empty());
}

TEST(LvmMetadataTest, TextThatIsCutShortOrNestedWithoutEndIsHarmless) {
  for (size_t size = 0; size < kGroupOfTwoDisks.size(); ++size) {
    EXPECT_LE(logical_volumes_on(kGroupOfTwoDisks.substr(0, size), "ours").size(), 1);
  }
  EXPECT_TRUE(logical_volumes_on(std::string(1'000'000, '{'), "ours").empty());
}

}  // namespace
}  // namespace tenure
