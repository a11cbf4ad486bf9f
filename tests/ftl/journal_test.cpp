#include "ftl/ssd/journal.h"

#include <chrono>

#include "tests/ftl/store_rig.h"

namespace tenure::testing {
namespace {

class JournalTest : public StoreRig {
 protected:
  /// Logs that slot N holds block N.
  LogPosition put(uint32_t number) {
    return journal.append(PutRecord{.slot = Slot{number}, .key = key(number), .dirty = true});
  }
};

TEST_F(JournalTest, CommittedRecordsOutlastAPowerCutInTheirOrder) {
  put(1);
  put(2);
  const LogPosition last = journal.append(DropRecord{Slot{1}});
  EXPECT_FALSE(journal.is_durable(last));
  ASSERT_TRUE(commit().ok());
  EXPECT_TRUE(journal.is_durable(last));
  lose_power();
  EXPECT_EQ(recovered(), (Copies{{2, {Slot{2}, true}}}));
}

TEST_F(JournalTest, ACommitDoesNotVouchForRecordsThatCameDuringIt) {
  ssd.behaviour().max_latency = std::chrono::milliseconds(1);
  const LogPosition early = put(1);
  journal.commit_soon();
  loop.settle();
  ASSERT_FALSE(journal.is_durable(early));
  const LogPosition late = put(2);
  ASSERT_TRUE(loop.run(journal.wait_until_durable(early)).ok());
  EXPECT_FALSE(journal.is_durable(late));
}

TEST_F(JournalTest, ACommitWaitsForTheDataThatSharesItsFlush) {
  const Journal::DataWrite write = journal.share_flush();
  const LogPosition position = put(1);
  journal.commit_soon();
  pass(std::chrono::seconds(1));
  EXPECT_FALSE(journal.is_durable(position));
  journal.data_written(write);
  EXPECT_TRUE(commit().ok());
}

TEST_F(JournalTest, ABacklogOfManyPagesDrainsByItself) {
  constexpr uint32_t kRecords = 2000;
  bool ran_out = false;
  for (uint32_t number = kRecords; number-- > 0;) {  // Backwards, so that they share no head.
    put(number);
    ran_out |= !journal.has_room();
    loop.run(journal.wait_for_room());
  }
  EXPECT_TRUE(ran_out);
  ASSERT_TRUE(commit().ok());
  lose_power();
  EXPECT_EQ(recovered().size(), kRecords);
}

TEST_F(JournalTest, ADeferredCommitKeepsTheTimeOfItsFirstRecord) {
  const Instant first = loop.now();
  put(1);
  journal.commit_eventually();
  pass(std::chrono::seconds(1));
  put(2);
  journal.commit_eventually();
  EXPECT_EQ(journal.deferred_since(), first);
  ASSERT_TRUE(commit().ok());
  EXPECT_EQ(journal.deferred_since(), std::nullopt);
}

TEST_F(JournalTest, TheHooksRecordsJoinTheCommit) {
  journal.before_commit([this] { put(9); });
  put(1);
  ASSERT_TRUE(commit().ok());
  lose_power();
  EXPECT_TRUE(recovered().contains(9));
}

TEST_F(JournalTest, AFailedFlushFailsEveryLaterCommit) {
  fail(DeviceOp::kFlush);
  const LogPosition position = put(1);
  EXPECT_EQ(commit().code(), EIO);
  ssd.behaviour().fault = {};
  put(2);
  EXPECT_FALSE(commit().ok());
  EXPECT_FALSE(journal.is_durable(position));
  EXPECT_TRUE(journal.has_room());
}

TEST_F(JournalTest, FailsRatherThanOverwritePagesThatRecoveryNeeds) {
  uint32_t committed = 0;
  for (put(0); commit().ok(); put(++committed)) ASSERT_LT(committed, layout.log_pages());
  lose_power();
  EXPECT_GT(committed, layout.checkpoint_period());
  EXPECT_EQ(recovered().size(), committed);
}

TEST_F(JournalTest, OnlyFinishMarksACleanStop) {
  EXPECT_FALSE(replay()->last.stopped);
  put(1);
  journal.stop();
  loop.settle();
  ASSERT_TRUE(loop.run(journal.finish()).ok());
  lose_power();
  EXPECT_TRUE(replay()->last.stopped);
  EXPECT_TRUE(recovered().contains(1));
}

}  // namespace
}  // namespace tenure::testing
