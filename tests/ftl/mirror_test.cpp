#include <gmock/gmock.h>

#include <algorithm>
#include <cerrno>

#include "tests/ftl/rig.h"

namespace tenure::testing {
namespace {

/// The parameter is the SSD that is harmed.
class MirrorTest : public ::testing::TestWithParam<size_t>, public Rig {
 protected:
  MirrorTest() : Rig(Mode::kWriteBack, {.shards = 2, .mirror = true}) {}
  void SetUp() override {
    ASSERT_OK(open());
    write_flushed(1);
  }

  void write_flushed(int version) {
    ASSERT_OK(write(0, 32, version));
    ASSERT_OK(flush());
  }
  /// Cuts the power, and starts with one SSD or with both.
  Status restart(std::optional<size_t> without = std::nullopt) {
    for (size_t i = 0; i < 2; ++i) {
      heal(ssd(i));
      given[i].device = without == i ? nullptr : &ssd(i);
      given[i].trouble = without == i ? Status(ENXIO, "it is gone") : Status();
    }
    return crash_and_open();
  }
  [[nodiscard]] SsdStats::State state_of(size_t index) const { return stats().ssds[index].state; }
  void expect_dirty(int version) {
    EXPECT_EQ(read(0, 32), all(32, version));
    EXPECT_EQ(on_disk(0, 32), all(32, 0));
  }

  const size_t harmed = GetParam();
  const size_t twin = 1 - harmed;
};

INSTANTIATE_TEST_SUITE_P(EitherSsd, MirrorTest, ::testing::Values(0, 1));

TEST_P(MirrorTest, OutlivesALossAtAStart) {
  ASSERT_OK(restart(harmed));
  EXPECT_EQ(state_of(harmed), SsdStats::State::kFailed);
  expect_dirty(1);
}

TEST_P(MirrorTest, OutlivesALossWhileServingAndRebuildsTheStaleCopy) {
  fail_everything(ssd(harmed));
  expect_dirty(1);
  write_flushed(2);
  EXPECT_EQ(state_of(harmed), SsdStats::State::kFailed);

  ASSERT_OK(restart());
  EXPECT_EQ(state_of(harmed), SsdStats::State::kStale);
  expect_dirty(2);
  pass(std::chrono::seconds(1));
  EXPECT_EQ(state_of(harmed), SsdStats::State::kInService);
  ASSERT_OK(restart(twin));
  expect_dirty(2);
}

TEST_P(MirrorTest, StartsAfterACrashAlthoughACopyTakesNoWrites) {
  fail(ssd(harmed), [](DeviceOp op, Extent) { return op == DeviceOp::kWrite; });
  ASSERT_OK(crash_and_open());
  expect_dirty(1);
}

TEST_P(MirrorTest, ACopyThatFailsAtTheStartDoesNotHaveTheLogRewritten) {
  for (int version = 2; version < 12; ++version) write_flushed(version);
  fail(ssd(harmed), [](DeviceOp op, Extent) { return op == DeviceOp::kFlush; });
  const uint64_t before = ssd(twin).counters().writes;
  ASSERT_OK(crash_and_open());
  EXPECT_LE(ssd(twin).counters().writes - before, 6 * plan.shards());
  expect_dirty(11);
}

TEST_P(MirrorTest, ARebuildWaitsOutABadSectorOfItsSource) {
  ASSERT_OK(restart(harmed));
  const Offset bad = layout.slot_offset(Slot{200});
  given[harmed] = {"returned", &ssd(harmed)};
  fail(ssd(twin), [&](DeviceOp op, Extent extent) {
    return op == DeviceOp::kRead && extent.offset <= bad && bad < extent.end();
  });
  ASSERT_OK(crash_and_open());
  pass(std::chrono::minutes(1));
  EXPECT_EQ(state_of(harmed), SsdStats::State::kStale);
  heal(ssd(twin));
  pass(std::chrono::minutes(1));
  EXPECT_EQ(state_of(harmed), SsdStats::State::kInService);
}

TEST_P(MirrorTest, AStaleCopyAloneIsRefused) {
  fail_everything(ssd(harmed));
  write_flushed(2);
  EXPECT_THAT(restart(twin).message(), ::testing::HasSubstr("older copy"));
  ASSERT_OK(restart());
  expect_dirty(2);
}

TEST_P(MirrorTest, AFailedChecksumIsRepairedFromTheOtherCopy) {
  ASSERT_OK(stop());
  for (size_t shard = 0; shard < plan.shards(); ++shard) {
    for (Slot slot{}; raw(slot) < layout.slots(); slot = slot + 1) {
      ssd(raw(slot) % 2 == 0 ? harmed : twin)
          .contents()[plan.slice_of(shard).offset.value + layout.slot_offset(slot).value] ^=
          std::byte{1};
    }
  }
  ASSERT_OK(open());
  expect_dirty(1);
  const uint64_t repaired = stats().flash.repaired_blocks;
  EXPECT_EQ(repaired, stats().flash.checksum_errors);
  expect_dirty(1);
  EXPECT_EQ(stats().flash.checksum_errors, repaired);
  EXPECT_GT(repaired, 0);
}

TEST_P(MirrorTest, OneCopysLogMayBeWhollyDestroyed) {
  crash();
  std::ranges::fill(
      ssd(harmed).contents().subspan(layout.page_offset(0).value, layout.log_pages() * kBlockSize),
      std::byte{7});
  ASSERT_OK(open());
  expect_dirty(1);
  ASSERT_OK(restart(twin));
  expect_dirty(1);
}

}  // namespace
}  // namespace tenure::testing
