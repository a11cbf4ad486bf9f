#include <algorithm>
#include <cerrno>

#include "tests/ftl/rig.h"

namespace tenure::testing {
namespace {

/// The second disk has dirty data, and is not there at the start.
struct LateDiskRig : Rig {
  explicit LateDiskRig(uint32_t shards) : Rig(Mode::kWriteBack, {.disks = 2, .shards = shards}) {
    open().or_throw();
    write(0, 8, 1, 1).or_throw();
    stop().or_throw();
    late = backings.back();
    backings.pop_back();
    options.awaited[late.name] = Status();
    open().or_throw();
  }

  Status welcome() { return loop.run(cache->attach(late)).status(); }

  Backing late;
};

TEST(LiveChanges, ADiskThatHasFailedUnnoticedHoldsUpAPauseAndNoClient) {
  for (const DeviceOp failing : {DeviceOp::kFlush, DeviceOp::kRead}) {
    LateDiskRig rig(2);
    ASSERT_OK(rig.write(0, 8, 2));
    ASSERT_OK(rig.flush());
    Rig::fail(rig.disk(), [failing](DeviceOp op, Extent /*extent*/) { return op == failing; });
    const Status refusal = rig.welcome();
    EXPECT_EQ(refusal.code(), EBUSY);
    EXPECT_NE(refusal.message().find("detach --volume disk0"), std::string::npos);
    ASSERT_OK(rig.cache->breakdown());
    EXPECT_EQ(rig.read(0, 8), all(8, 2));
    Rig::heal(rig.disk());
    ASSERT_OK(rig.welcome());
    EXPECT_EQ(rig.read(0, 8, 1), all(8, 1));
  }
}

TEST(LiveChanges, CountsGoOnThroughAPause) {
  LateDiskRig rig(1);
  ASSERT_OK(rig.write(0, 8, 2));
  ASSERT_OK(rig.flush());
  rig.read(100, 8);
  rig.pass(std::chrono::seconds(30));
  const CacheStats before = rig.stats();
  ASSERT_OK(rig.welcome());
  const CacheStats after = rig.stats();
  EXPECT_GE(after.uptime, before.uptime);
  EXPECT_GT(after.flash.total_written(), before.flash.total_written());
  EXPECT_GT(after.flash.flushes, before.flash.flushes);
  EXPECT_GT(after.budget_spent, before.budget_spent);
  EXPECT_EQ(after.ssds[0].written, after.flash.total_written());
  EXPECT_EQ(after.volumes[0].counters.reads, 8U);
  EXPECT_EQ(after.volumes[0].disk.bare.requests, before.volumes[0].disk.bare.requests);
  EXPECT_GE(after.volumes[0].disk.done.requests, before.volumes[0].disk.done.requests);
}

TEST(LiveChanges, AGreatestShareHoldsForContainersThatAreStillOpen) {
  Rig rig(Mode::kWriteThrough, {.data = 4_MiB, .container = 1_MiB});
  rig.backings[0].options.max_share = 0.1;
  ASSERT_OK(rig.open());
  Bytes most;
  for (uint64_t block = 0; block < 2000; block += 8) {
    ASSERT_OK(rig.write(block, 8, 1));
    most = std::max(most, rig.stats().cached);
  }
  EXPECT_NEAR(static_cast<double>(most.count) / static_cast<double>((4_MiB).count), 0.1, 0.005);
  EXPECT_EQ(rig.read(0, 2000), all(2000, 1));
}

}  // namespace
}  // namespace tenure::testing
