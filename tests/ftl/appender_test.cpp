#include "ftl/store/appender.h"

#include <algorithm>
#include <array>
#include <chrono>

#include "tests/ftl/store_rig.h"

namespace tenure::testing {
namespace {

class AppenderTest : public StoreRig {
 protected:
  using Data = std::array<std::byte, kBlockSize>;

  static Data filled(uint64_t value) {
    Data data;
    data.fill(static_cast<std::byte>(value));
    return data;
  }
  bool append(uint64_t block, uint64_t value, bool dirty, WriteCause cause = WriteCause::kFill) {
    const Data data = filled(value);
    return appender.try_append({.key = key(block), .data = data, .cause = cause, .dirty = dirty});
  }
  Slot slot_of(uint64_t block) { return catalog.find(key(block)).value(); }
  bool buffer_holds(uint64_t block, uint64_t value) {
    const auto data = appender.buffered(slot_of(block));
    return data && std::ranges::equal(*data, filled(value));
  }
  bool ssd_holds(Slot slot, uint64_t value) {
    return std::ranges::equal(ssd.contents().subspan(layout.slot_offset(slot).value, kBlockSize),
                              filled(value));
  }
  /// What a client's FLUSH does.
  Status flush() {
    const Status status = loop.run(appender.make_durable(Appender::Which::kDirty));
    return status.ok() ? commit() : status;
  }
  void expect_failure_keeps_the_data(DeviceOp failing) {
    ASSERT_TRUE(append(1, 11, true));
    fail(failing);
    EXPECT_FALSE(flush().ok());
    pass(std::chrono::seconds(1));
    EXPECT_TRUE(buffer_holds(1, 11));
    EXPECT_TRUE(appender.holds_dirty());
    EXPECT_FALSE(append(2, 22, true));
  }
};

TEST_F(AppenderTest, AnOverwriteInTheBufferTakesNoNewSlot) {
  ASSERT_TRUE(append(1, 11, true));
  const Slot slot = slot_of(1);
  EXPECT_TRUE(buffer_holds(1, 11));
  EXPECT_TRUE(appender.is_rewritable(slot));
  ASSERT_TRUE(append(1, 12, true));
  EXPECT_EQ(slot_of(1), slot);
  EXPECT_TRUE(buffer_holds(1, 12));
}

TEST_F(AppenderTest, FlushedDataIsNeverOverwrittenInPlace) {
  ASSERT_TRUE(append(1, 11, true));
  const Slot slot = slot_of(1);
  ASSERT_TRUE(flush().ok());
  ASSERT_TRUE(append(1, 12, true));
  EXPECT_NE(slot_of(1), slot);
  lose_power();
  EXPECT_EQ(recovered(), (Copies{{1, {slot, true}}}));
  EXPECT_TRUE(ssd_holds(slot, 11));
}

TEST_F(AppenderTest, AFlushCoversSeveralBuffersAndContainers) {
  ssd.behaviour().max_latency = std::chrono::milliseconds(1);
  const uint64_t blocks = 2 * layout.slots_per_container() + 5;
  for (uint64_t block = 0; block < blocks; ++block) ASSERT_TRUE(append(block, block + 1, true));
  ASSERT_TRUE(flush().ok());
  lose_power();
  const Copies copies = recovered();
  EXPECT_EQ(copies.size(), blocks);
  for (const auto& [block, copy] : copies) {
    EXPECT_TRUE(copy.dirty && ssd_holds(copy.slot, block + 1)) << block;
  }
}

TEST_F(AppenderTest, OnlyTheValidSectorsOfABlockReachFlash) {
  const SectorMask first_two{0b11};
  const Data data = filled(11);
  ASSERT_TRUE(
      appender.try_append({.key = key(1), .data = data, .dirty = true, .valid = first_two}));
  const Slot slot = slot_of(1);
  ASSERT_TRUE(flush().ok());
  lose_power();
  EXPECT_EQ(replay()->index[slot].valid, first_two);
  Data expected{};
  std::fill_n(expected.begin(), 2 * kSectorSize, std::byte{11});
  EXPECT_TRUE(std::ranges::equal(ssd.contents().subspan(layout.slot_offset(slot).value, kBlockSize),
                                 expected));
}

TEST_F(AppenderTest, AFailedWriteLosesNoDirtyData) {
  expect_failure_keeps_the_data(DeviceOp::kWrite);
}

TEST_F(AppenderTest, AFailedFlushLosesNoDirtyData) {
  expect_failure_keeps_the_data(DeviceOp::kFlush);
}

TEST_F(AppenderTest, ABlockThatIsDroppedInItsBufferIsNotLogged) {
  ASSERT_TRUE(append(1, 11, true));
  ASSERT_TRUE(append(2, 22, true));
  catalog.drop(slot_of(1), Departure::kDropped);
  ASSERT_TRUE(flush().ok());
  EXPECT_EQ(recovered(), (Copies{{2, {slot_of(2), true}}}));
}

TEST_F(AppenderTest, CleanBlocksWaitForTheirOwnAge) {
  const Instant before = loop.now();
  ASSERT_TRUE(append(1, 11, false));
  ASSERT_TRUE(flush().ok());
  pass(std::chrono::seconds(1));
  appender.write_older_than(loop.now(), before);
  pass(std::chrono::seconds(1));
  EXPECT_TRUE(buffer_holds(1, 11));

  appender.write_older_than(loop.now(), loop.now());
  pass(std::chrono::seconds(1));
  EXPECT_TRUE(appender.is_empty());
  EXPECT_TRUE(ssd_holds(slot_of(1), 11));
}

TEST_F(AppenderTest, SealsFullContainersAndLeavesTheSpareToCopyForward) {
  uint64_t blocks = 0;
  while (append(blocks, 1, false)) {
    ++blocks;
    pass(std::chrono::seconds(1));
  }
  const uint32_t usable = layout.data_containers - Containers::kSpare;
  EXPECT_EQ(blocks, uint64_t{usable} * layout.slots_per_container());
  EXPECT_EQ(containers.count(ContainerState::kSealed), usable);
  EXPECT_TRUE(containers.in_demand());
  EXPECT_TRUE(append(0, 1, false, WriteCause::kCopyForward));
}

}  // namespace
}  // namespace tenure::testing
