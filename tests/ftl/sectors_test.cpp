// Blocks that are only partly cached, and what the disk is asked for.

#include <gtest/gtest.h>

#include <cstring>

#include "base/checksum.h"
#include "tests/ftl/rig.h"
#include "tests/ftl/simulator/disk_model.h"

namespace tenure::testing {
namespace {

using Spans = std::vector<std::pair<uint64_t, uint64_t>>;  // First sector and count.

class SectorsTest : public ::testing::Test, public Rig {
 protected:
  void start(Mode mode) {
    options.mode = mode;
    write_disk_directly(0, 64, 1);
    ASSERT_OK(open());
    fail(disk(), [this](DeviceOp op, Extent extent) {
      const uint64_t first = extent.offset.value / kSectorSize;
      const uint64_t count = extent.length.count / kSectorSize;
      if (op == DeviceOp::kRead) disk_reads.emplace_back(first, count);
      if (op == DeviceOp::kWrite) disk_writes.emplace_back(first, count);
      return op == DeviceOp::kRead && bad_sector - first < count;
    });
  }

  void write_sectors(uint64_t first, uint64_t count, uint32_t version) {
    AlignedBuffer data(count * kSectorSize);
    fill_sectors(data.span(), Offset{first * kSectorSize}, version);
    ASSERT_OK(loop.run(cache->write(id(), Offset{first * kSectorSize}, data.span())));
  }

  /// The version of each sector, as a digit.
  std::string read_sectors(uint64_t first, uint64_t count) {
    AlignedBuffer data(count * kSectorSize);
    EXPECT_OK(loop.run(cache->read(id(), Offset{first * kSectorSize}, data.span())));
    std::string versions;
    for (size_t i = 0; i < count; ++i)
      versions += static_cast<char>('0' + static_cast<int>(data[i * kSectorSize]));
    return versions;
  }

  Spans disk_reads;
  Spans disk_writes;
  uint64_t bad_sector = UINT64_MAX;
};

TEST(TornCommitTest, IsSeenAlthoughWhatTheSlotHeldHasTheSameChecksum) {
  const auto sealed = [](char letter) {
    AlignedBuffer block(kBlockSize);
    block[0] = static_cast<std::byte>(letter);
    const uint32_t seal = crc32c(block.span().first(kBlockSize - 4));
    std::memcpy(&block[kBlockSize - 4], &seal, 4);
    return block;
  };
  const AlignedBuffer written = sealed('a');
  const AlignedBuffer other = sealed('b');
  ASSERT_EQ(crc32c(written.span()), crc32c(other.span()));
  Rig rig(Mode::kWriteBack);
  ASSERT_OK(rig.open());
  ASSERT_OK(
      rig.loop.run(rig.cache->write(rig.id(), Offset{}, written.span(), Durability::kDurable)));
  rig.crash();
  std::ranges::copy(other.span(), &rig.flash.contents()[rig.place_on_flash(0).value]);
  EXPECT_FALSE(rig.log()->index.find(BlockKey(VolumeId{}, 0)));
}

TEST_F(SectorsTest, APartialWriteReadsNothingAndIsThenAHit) {
  start(Mode::kWriteThrough);
  write_sectors(6, 4, 2);
  EXPECT_EQ(read_sectors(6, 4), "2222");
  EXPECT_EQ(disk_reads, Spans());
  EXPECT_EQ(disk_writes, Spans({{6, 4}}));
}

TEST_F(SectorsTest, DirtySectorsOutlastACrashAndOnlyTheyAreDestaged) {
  start(Mode::kWriteBack);
  write_sectors(1, 1, 2);
  write_sectors(6, 4, 3);
  ASSERT_OK(flush());
  EXPECT_EQ(disk_reads, Spans());
  ASSERT_OK(crash_and_open());
  EXPECT_EQ(read_sectors(0, 12), "121111333311");
  ASSERT_OK(loop.run(cache->destage_all()).status);
  ASSERT_OK(loop.run(cache->set_mode(Mode::kPassThrough)));
  EXPECT_EQ(read_sectors(0, 12), "121111333311");
}

TEST_F(SectorsTest, AMissIsOneDiskReadHoweverMuchOfItIsCached) {
  start(Mode::kWriteBack);
  for (const uint64_t block : {0, 2, 4, 6}) ASSERT_OK(write(block, 1, 2));
  const std::string dirty(8, '2');
  const std::string pair = dirty + std::string(8, '1');
  EXPECT_EQ(read_sectors(0, 56), pair + pair + pair + dirty);
  EXPECT_EQ(disk_reads, Spans({{8, 40}}));
}

TEST_F(SectorsTest, UnalignedSequentialReadsStaySequentialOnTheDisk) {
  for (const Mode mode : {Mode::kWriteThrough, Mode::kPassThrough}) {
    start(mode);
    disk_reads.clear();
    for (uint64_t at = 3; at < 200; at += 21) EXPECT_EQ(read_sectors(at, 21), std::string(21, '1'));
    ASSERT_EQ(disk_reads.size(), 10);
    for (size_t i = 1; i < disk_reads.size(); ++i)
      EXPECT_EQ(disk_reads[i].first, disk_reads[i - 1].first + disk_reads[i - 1].second);
    crash();
  }
}

TEST_F(SectorsTest, ABadSectorThatIsCachedOrNotAskedForFailsNoRead) {
  start(Mode::kWriteBack);
  ASSERT_OK(write(1, 1, 2));
  bad_sector = 9;
  EXPECT_EQ(read_sectors(7, 10), "1222222221");
  bad_sector = 47;
  EXPECT_EQ(read_sectors(40, 2), "11");
}

TEST(IntentTest, ScatteredWritesCostACrashLessThanATenthOfTheCache) {
  using namespace std::chrono_literals;
  for (const BudgetSpec budget : {BudgetSpec{}, BudgetSpec{BudgetSpec::Kind::kShareOfTraffic, 5}}) {
    Rig rig(Mode::kWriteThrough, {.data = 24_MiB, .container = 256_KiB, .disk = 32_MiB});
    rig.options.budget = budget;
    ASSERT_OK(rig.open());
    for (uint64_t block = 0; block < 8192; block += 2) rig.read(block, 1);
    Random random(1);
    for (int i = 0; i < 300; ++i) {
      ASSERT_OK(rig.write(random.below(8192), 1, 2));
      rig.pass(50ms);
    }
    const Bytes before = rig.stats().cached;
    ASSERT_OK(rig.crash_and_open());
    EXPECT_GT(rig.stats().cached.count, before.count / 10 * 9);
  }
}

}  // namespace
}  // namespace tenure::testing
