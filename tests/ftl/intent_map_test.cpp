#include <gtest/gtest.h>

#include "tests/ftl/store_rig.h"

namespace tenure::testing {
namespace {

using IntentMapTest = StoreRig;

TEST_F(IntentMapTest, AMarkedRegionStaysMarkedWhenItsDiskGrows) {
  Volume& volume = volumes[VolumeId{}];
  context.intent_marks = SIZE_MAX;  // So that a write marks its whole region.
  const BlockKey written = key(1800);
  const IntentMap::Writing writing(volume.intents, {written, 1});
  volume.intents.grow(8_GiB, [&] {
    VolumeRecord record = volume.record();
    record.size = 8_GiB;
    return journal.append(record);
  });
  commit().or_throw();
  lose_power();
  EXPECT_TRUE(replay()->in_doubt(written));
  EXPECT_FALSE(replay()->in_doubt(key(1800 * 8)));
}

}  // namespace
}  // namespace tenure::testing
