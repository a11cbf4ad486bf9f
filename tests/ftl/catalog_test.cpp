#include "ftl/store/catalog.h"

#include <chrono>

#include "tests/ftl/store_rig.h"

namespace tenure::testing {
namespace {

class CatalogTest : public StoreRig {
 protected:
  /// As the appender does when a block enters a buffer.
  Slot add(uint64_t block, bool dirty) {
    const Slot slot = context.shape.first_slot(container) + slots_taken++;
    catalog.add({.key = key(block), .slot = slot, .dirty = dirty}, catalog.find(key(block)));
    return slot;
  }
  Slot add_logged(uint64_t block, bool dirty) {
    const Slot slot = add(block, dirty);
    catalog.log(slot, 0);
    return slot;
  }
  Copies committed() {
    commit().or_throw();
    return recovered();
  }

  ContainerId container = containers.open(Stream{});
  uint32_t slots_taken = 0;
};

TEST_F(CatalogTest, TheLogHasExactlyTheLoggedBlocks) {
  const Slot clean = add_logged(1, false);
  const Slot dirty = add_logged(2, true);
  const Slot destaged = add_logged(3, true);
  catalog.mark_clean(destaged);
  catalog.drop(add_logged(4, false), Departure::kEvicted);
  const Slot buffered = add(5, true);

  EXPECT_EQ(committed(), (Copies{{1, {clean, false}}, {2, {dirty, true}}, {3, {destaged, false}}}));
  EXPECT_EQ(catalog.find(key(4)), std::nullopt);
  EXPECT_EQ(catalog.find_dirty(key(5)), buffered);
  EXPECT_EQ(catalog.find_dirty(key(3)), std::nullopt);
  EXPECT_EQ(catalog.dirty(), 2);
  EXPECT_EQ(volumes[VolumeId{}].cached_blocks, 4);
  EXPECT_EQ(volumes[VolumeId{}].dirty_blocks, 2);
  EXPECT_EQ(containers[container].used, 4);
}

TEST_F(CatalogTest, ADirtyCopyStaysUntilItsReplacementIsLogged) {
  const Slot older = add_logged(1, true);
  const Slot newer = add(1, true);
  EXPECT_EQ(catalog.find(key(1)), newer);
  EXPECT_EQ(catalog.dirty(), 1);
  EXPECT_EQ(containers[container].used, 2);
  EXPECT_EQ(committed(), (Copies{{1, {older, true}}}));

  catalog.log(newer, 0);
  EXPECT_EQ(containers[container].used, 1);
  EXPECT_EQ(committed(), (Copies{{1, {newer, true}}}));
}

TEST_F(CatalogTest, ACleanCopyLeavesTheLogBeforeItsReplacementMayBeDestaged) {
  add_logged(1, false);
  ASSERT_EQ(committed().size(), 1);
  const Slot newer = add(1, true);
  ASSERT_TRUE(loop.run(journal.commit(catalog.clean_copies_end(newer))).ok());
  lose_power();
  EXPECT_EQ(recovered(), Copies());
}

TEST_F(CatalogTest, OlderDirtyCopiesDoNotOutliveADropOrADestage) {
  add_logged(1, true);
  add_logged(2, true);
  catalog.drop(add(1, true), Departure::kDropped);
  catalog.mark_clean(add(2, true));
  EXPECT_EQ(committed(), Copies());
  EXPECT_EQ(catalog.dirty(), 0);
}

TEST_F(CatalogTest, AnOverwriteStaysInThePassUnlessDestageHasReadTheOldData) {
  const Instant dirtied = loop.now();
  add_logged(1, true);
  const Slot read_already = add_logged(2, true);
  pass(std::chrono::seconds(1));
  catalog.begin_pass(VolumeId{});
  catalog.capture(read_already);

  EXPECT_TRUE(catalog.is_draining(add(1, true)));
  const Slot rewritten = add(2, true);
  EXPECT_FALSE(catalog.is_draining(rewritten));
  EXPECT_FALSE(catalog[rewritten].captured);
  EXPECT_FALSE(catalog.is_draining(add(3, true)));
  EXPECT_EQ(catalog.dirty_of(VolumeId{}).draining(), 1);
  EXPECT_LE(catalog.dirty_of(VolumeId{}).draining_since(), dirtied);
}

TEST_F(CatalogTest, APostponedBlockJoinsTheNextPass) {
  const Slot slot = add_logged(1, true);
  catalog.begin_pass(VolumeId{});
  catalog.postpone(slot);
  ASSERT_EQ(catalog.dirty_of(VolumeId{}).draining(), 0);
  catalog.begin_pass(VolumeId{});
  EXPECT_TRUE(catalog.is_draining(slot));
}

}  // namespace
}  // namespace tenure::testing
