#include "ftl/format/block_index.h"

#include <gtest/gtest.h>

namespace tenure {
namespace {

// Large enough to be nine tenths full, so that cells are displaced.
TEST(BlockIndexTest, AFullIndexFindsEveryKeyThroughChurn) {
  constexpr uint32_t kSlots = 1U << 20U;
  for (const uint64_t run : {1, 3, 64}) {
    BlockIndex index(kSlots);
    Random random(run);
    BlockKey next;
    for (uint64_t i = 0; i < uint64_t{kSlots} * 3 / 2; ++i) {
      const Slot slot{static_cast<uint32_t>(i % kSlots)};
      if (index[slot].used()) {
        const BlockKey old = index[slot].key();
        index.erase(slot);
        ASSERT_FALSE(index.find(old));
      }
      next = i % run == 0 ? BlockKey(VolumeId{}, random.below(uint64_t{1} << 40U)) : next + 1;
      if (!index.find(next)) index.insert(slot, next);
    }
    uint32_t found = 0;
    for (Slot slot{}; raw(slot) < kSlots; slot = slot + 1)
      found += index[slot].used() && index.find(index[slot].key()) == slot ? 1 : 0;
    EXPECT_GE(found, kSlots - 100);
    for (Slot slot{}; raw(slot) < kSlots; slot = slot + 1) found -= index[slot].used() ? 1 : 0;
    EXPECT_EQ(found, 0);
  }
}

TEST(BlockIndexTest, AGroupGoesInAtOnceUnlessOneOfItsBlocksIsThere) {
  BlockIndex index(4096);
  int inserted = 0;
  for (uint32_t group = 0; group < 500; ++group) {
    const BlockKey key(VolumeId{}, 4 * uint64_t{group});
    const Slot slot{4 * group};
    index.insert(slot, key);
    ASSERT_FALSE(index.try_insert_group(slot + 1, key, 3));
    if (!index.try_insert_group(slot + 1, key + 1, 3)) continue;
    for (uint32_t i = 0; i < 4; ++i) ASSERT_EQ(index.find(key + i), slot + i);
    ASSERT_FALSE(index.try_insert_group(Slot{4000}, key + 2, 1));
    ++inserted;
  }
  EXPECT_GT(inserted, 450);
}

TEST(BlockIndexTest, AShadowKeepsItsSlotAndIsNotFound) {
  BlockIndex index(16);
  const BlockKey key(VolumeId{3}, 9);
  index.insert(Slot{1}, key);
  index.make_shadow(Slot{1});
  EXPECT_FALSE(index.find(key));
  index.insert(Slot{2}, key);
  EXPECT_TRUE(index[Slot{1}].used());
  index.erase(Slot{1});
  EXPECT_EQ(index.find(key), Slot{2});
}

}  // namespace
}  // namespace tenure
