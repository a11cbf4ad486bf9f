// What the engine promises about read-around, under a policy that always asks for it.

#include <algorithm>
#include <array>
#include <functional>

#include "io/task_group.h"
#include "io/wait_queue.h"
#include "tests/ftl/rig.h"
#include "tests/ftl/simulator/disk_model.h"

namespace tenure::testing {
namespace {

constexpr uint32_t kAround = 4;

/// Stores nothing that clients ask for, and reads kAround blocks on each side of a miss.
class AlwaysAround final : public Policy, public ReadAroundPolicy {
 public:
  explicit AlwaysAround(bool stores_unread) : stores_unread_(stores_unread) {}

  [[nodiscard]] uint32_t streams() const override { return 1; }
  Verdict admit(const Access& /*access*/) override { return {}; }
  void placed(Slot /*slot*/, BlockKey /*key*/, Placement /*placement*/,
              Arrival /*arrival*/) override {}
  void removed(Slot /*slot*/, BlockKey /*key*/, Departure /*departure*/) override {}
  void sealed(ContainerId container, Stream /*stream*/) override { sealed_.push_back(container); }
  ContainerId choose_victim() override {
    const ContainerId victim = sealed_.front();
    sealed_.pop_front();
    return victim;
  }
  Verdict keep(Slot /*slot*/, BlockKey /*key*/) override { return {}; }

  ReadAroundPolicy* read_around_policy() override { return this; }
  void plan(const Miss& miss, const Holdings& /*holdings*/, ReadAroundPlan& plan) override {
    plan.before.blocks = std::min(miss.room_before, kAround);
    plan.after.blocks = std::min(miss.room_after, kAround);
    plan.before.tickets.fill(ReadAroundPlan::Ticket{1});
    plan.after.tickets.fill(ReadAroundPlan::Ticket{1});
  }
  Verdict leaves(BlockKey /*key*/, ReadAroundPlan::Ticket /*ticket*/) override {
    return {.store = stores_unread_};
  }

 private:
  bool stores_unread_;
  std::deque<ContainerId> sealed_;
};

/// A disk that can hold back the answer to a read, whose data is then old, or the start of a write.
class HeldDisk final : public Device {
 public:
  HeldDisk(Loop& loop, Device& disk) : disk_(disk), released_(loop) {}

  void hold_next(DeviceOp op) { held_ = op; }
  void release() { released_.notify_all(); }

  [[nodiscard]] const DeviceInfo& info() const override { return disk_.info(); }
  Task<Status> read(Offset offset, std::span<std::byte> data) override {
    Status status = co_await disk_.read(offset, data);
    if (takes_hold(DeviceOp::kRead)) co_await released_.wait();
    co_return status;
  }
  Task<Status> write(Offset offset, std::span<const std::byte> data) override {
    if (takes_hold(DeviceOp::kWrite)) co_await released_.wait();
    co_return co_await disk_.write(offset, data);
  }
  Task<Status> flush() override { return disk_.flush(); }
  Task<Status> discard(Extent extent) override { return disk_.discard(extent); }
  Task<Status> write_zeroes(Extent extent, bool may_unmap) override {
    return disk_.write_zeroes(extent, may_unmap);
  }

 private:
  bool takes_hold(DeviceOp op) { return held_ == op && std::exchange(held_, std::nullopt); }

  Device& disk_;
  WaitQueue released_;
  std::optional<DeviceOp> held_;
};

/// 16 blocks can wait in RAM. The first 2,048 blocks of the disk hold version 1.
struct AroundRig : Rig {
  explicit AroundRig(Mode mode = Mode::kWriteThrough, bool stores_unread = true, Bytes size = 8_MiB)
      : Rig(mode, {.disk = size}) {
    options.policy = {.name = "around",
                      .make =
                          [stores_unread](const PolicyContext& /*context*/) {
                            return std::make_unique<AlwaysAround>(stores_unread);
                          },
                      .memory = [](const CacheShape& /*shape*/) { return Bytes{}; },
                      .reads_around = true};
    options.disk_cost = DiskCost();
    backings[0].device = &held;
    write_disk_directly(0, 2048, 1);
  }
  AroundRig(const AroundRig&) = delete;
  AroundRig& operator=(const AroundRig&) = delete;
  ~AroundRig() { cache.reset(); }

  /// The blocks that the disk is asked for when a client reads this one.
  uint64_t fetched_for(uint64_t block) {
    const Bytes before = disk().counters().read;
    EXPECT_EQ(read(block, 1), all(1, 1));
    return (disk().counters().read - before).count / kBlockSize;
  }
  void push_out_of_ram() { read(1500, 1), read(1600, 1); }

  HeldDisk held{loop, disk()};
};

TEST(ReadAround, NeighboursComeWithOneDiskReadAndCostNoFlashWrite) {
  AroundRig rig;
  ASSERT_OK(rig.open());
  const uint64_t reads = rig.disk().counters().reads;
  EXPECT_EQ(rig.fetched_for(100), 2 * kAround + 1);
  EXPECT_EQ(rig.read(96, 4), all(4, 1));
  EXPECT_EQ(rig.hits(101, 4), 4);
  EXPECT_EQ(rig.disk().counters().reads, reads + 1);
  EXPECT_EQ(rig.stats().read_around.used_blocks, 8);
  EXPECT_EQ(rig.stats().cached, 0_B);
}

TEST(ReadAround, ThePolicyChoosesWhetherUnreadBlocksGoToFlash) {
  for (const bool stores : {false, true}) {
    AroundRig rig(Mode::kWriteThrough, stores);
    ASSERT_OK(rig.open());
    rig.read(100, 1);
    rig.push_out_of_ram();
    EXPECT_EQ(rig.stats().read_around.waiting, rig.layout.data_size() / 16);
    EXPECT_EQ(rig.stats().read_around.stored_blocks, stores ? 8 : 0);
    EXPECT_EQ(rig.fetched_for(103) == 0, stores);
  }
}

TEST(ReadAround, IsOffIfAskedOrIfTheDiskChargesByTheByte) {
  AroundRig off;
  const Bytes with_it = Cache::memory_needed(CachePlan::single(off.layout), off.options);
  off.options.read_around = false;
  EXPECT_GT(with_it - Cache::memory_needed(CachePlan::single(off.layout), off.options),
            off.layout.data_size() / 16);
  ASSERT_OK(off.open());
  EXPECT_EQ(off.fetched_for(100), 1);

  AroundRig by_the_byte;
  by_the_byte.options.disk_cost->latency = {};
  ASSERT_OK(by_the_byte.open());
  EXPECT_EQ(by_the_byte.fetched_for(100), 1);
}

TEST(ReadAround, StopsAtEitherEndOfTheDiskAndOfAStripe) {
  AroundRig rig(Mode::kWriteThrough, true, 8_MiB + 1_KiB);
  ASSERT_OK(rig.open());
  for (const uint64_t block : {0, 1023, 1024, 2047}) {
    EXPECT_EQ(rig.fetched_for(block), 1 + kAround) << block;
  }
  std::array<std::byte, 1024> tail{};
  EXPECT_OK(rig.loop.run(rig.cache->read(rig.id(), Offset{} + 8_MiB, tail)));
}

TEST(ReadAround, ARequestTooLargeForItsBuffersIsReadAsItIs) {
  AroundRig rig;
  ASSERT_OK(rig.open());
  AlignedBuffer data(256 * kBlockSize);
  const Bytes before = rig.disk().counters().read;
  ASSERT_OK(rig.loop.run(rig.cache->read(rig.id(), Offset{100 * kBlockSize}, data.span())));
  EXPECT_EQ(rig.disk().counters().read - before, 1_MiB);
}

TEST(ReadAround, ABadSectorBesideARequestFailsNothingAndIsTriedOnce) {
  AroundRig rig;
  ASSERT_OK(rig.open());
  Rig::fail(rig.disk(), [](DeviceOp /*op*/, Extent extent) {
    const Offset bad{102 * kBlockSize};
    return extent.offset <= bad && bad < extent.end();
  });
  EXPECT_EQ(rig.read(98, 4), all(4, 1));
  EXPECT_EQ(rig.stats().read_around.failed_reads, 1);
  EXPECT_EQ(rig.stats().volumes[0].counters.disk_errors, 0);
  EXPECT_EQ(rig.read(102, 1), all(1, Rig::kUnreadable));
  EXPECT_EQ(rig.fetched_for(200), 2 * kAround + 1);
}

/// Reads the first 1,000 blocks in order, with some cached in the middle. Returns the disk's seeks.
uint64_t seeks_of_scan(AroundRig& rig, uint64_t cached) {
  EXPECT_OK(rig.loop.run(rig.cache->prefetch(rig.id(), blocks_at(500, cached))));
  const uint64_t before = rig.stats().volumes[0].disk.done.seeks;
  EXPECT_EQ(rig.read(0, 1000), all(1000, 1));
  return rig.stats().volumes[0].disk.done.seeks - before;
}

TEST(Streaming, ACachedStretchIsSkippedOnlyIfThatIsWorthTheSeek) {
  for (const uint64_t cached : {10, 100}) {
    AroundRig rig;
    rig.options.read_around = false;
    rig.options.disk_cost->latency = std::chrono::milliseconds(2);  // As long as 73 blocks take.
    ASSERT_OK(rig.open());
    EXPECT_EQ(seeks_of_scan(rig, cached), cached == 10 ? 1 : 2);
  }
}

TEST(Streaming, TheCacheStillServesWhatIsDirtyOrBadOnTheDisk) {
  AroundRig rig(Mode::kWriteBack);
  rig.options.read_around = false;
  ASSERT_OK(rig.open());
  ASSERT_OK(rig.write(200, 1, 2));
  ASSERT_OK(rig.loop.run(rig.cache->prefetch(rig.id(), blocks_at(150, 1))));
  Rig::fail(rig.disk(), [](DeviceOp /*op*/, Extent extent) { return extent == blocks_at(150, 1); });
  EXPECT_EQ(rig.read(0, 200), all(200, 1));
  EXPECT_EQ(rig.read(200, 1), all(1, 2));
  EXPECT_EQ(rig.stats().volumes[0].counters.disk_errors, 1);
}

class ReadAroundRace : public ::testing::TestWithParam<Mode> {
 protected:
  void SetUp() override { ASSERT_OK(rig_.open()); }

  /// Leaves blocks 101 to 104 with versions 2, 0, 0 and 1, on the disk alone.
  void change_neighbours() {
    ASSERT_OK(rig_.write(101, 1, 2));
    ASSERT_OK(rig_.loop.run(rig_.cache->write_zeroes(rig_.id(), blocks_at(102, 1), false)));
    ASSERT_OK(rig_.loop.run(rig_.cache->discard(rig_.id(), blocks_at(103, 1))));
    evict_everything();
  }
  void evict_everything() {
    ASSERT_OK(rig_.loop.run(rig_.cache->destage_all()).status);
    ASSERT_OK(rig_.loop.run(rig_.cache->prefetch(rig_.id(), blocks_at(500, 256))));
    ASSERT_OK(rig_.loop.run(rig_.cache->prefetch(rig_.id(), blocks_at(756, 256))));
  }
  void begin_held_read() {
    rig_.held.hold_next(DeviceOp::kRead);
    clients_.spawn(rig_.cache->read(rig_.id(), Offset{100 * kBlockSize}, block_.span()));
    rig_.loop.settle();
    ASSERT_EQ(clients_.size(), 1);
  }
  void finish() {
    rig_.held.release();
    ASSERT_OK(rig_.loop.run(clients_.join()));
  }

  AroundRig rig_{GetParam()};
  AlignedBuffer block_{kBlockSize};
  TaskGroup clients_{rig_.loop};
};
INSTANTIATE_TEST_SUITE_P(Modes, ReadAroundRace,
                         ::testing::Values(Mode::kWriteThrough, Mode::kWriteBack));

TEST_P(ReadAroundRace, ABlockThatChangesWhileItWaitsNeverComesBackOld) {
  rig_.read(100, 1);
  change_neighbours();
  rig_.push_out_of_ram();
  EXPECT_EQ(rig_.read(101, 4), (std::vector{2, 0, 0, 1}));
}

TEST_P(ReadAroundRace, AChangeNeitherWaitsForAFetchNorIsUndoneByIt) {
  begin_held_read();
  change_neighbours();
  finish();
  EXPECT_EQ(rig_.hits(104, 1), 1);
  EXPECT_EQ(rig_.read(101, 3), (std::vector{2, 0, 0}));
}

TEST_P(ReadAroundRace, ABlockThatIsDestagedAndEvictedDuringAFetchIsNotKept) {
  ASSERT_OK(rig_.write(101, 1, 2));
  begin_held_read();
  evict_everything();
  finish();
  EXPECT_EQ(rig_.read(101, 1), all(1, 2));
}

TEST(ReadAround, StopsShortOfAWriteThatIsUnderWay) {
  AroundRig rig;
  ASSERT_OK(rig.open());
  AlignedBuffer block(kBlockSize);
  const Offset offset{102 * kBlockSize};
  fill_sectors(block.span(), offset, 2);
  TaskGroup writer(rig.loop);
  rig.held.hold_next(DeviceOp::kWrite);
  writer.spawn(rig.cache->write(rig.id(), offset, block.span()));
  rig.loop.settle();
  EXPECT_EQ(rig.fetched_for(100), kAround + 2);
  rig.held.release();
  ASSERT_OK(rig.loop.run(writer.join()));
  EXPECT_EQ(rig.read(102, 1), all(1, 2));
}

TEST(ReadAround, ADetachedDiskLeavesNothingWaiting) {
  AroundRig rig;
  ASSERT_OK(rig.open());
  rig.read(100, 1);
  ASSERT_GT(rig.stats().read_around.waiting, 0_B);
  ASSERT_OK(rig.loop.run(rig.cache->detach(rig.id(), false)).write_out.status);
  EXPECT_EQ(rig.stats().read_around.waiting, 0_B);
}

}  // namespace
}  // namespace tenure::testing
