#include <gmock/gmock.h>
#include <rapidcheck.h>

#include <set>

#include "base/checksum.h"
#include "ftl/common/range_set.h"
#include "ftl/format/log_format.h"
#include "ftl/store/pinned_ranges.h"
#include "tests/ftl/rig.h"

namespace tenure::testing {
namespace {

using ::testing::HasSubstr;
using PageBytes = std::array<std::byte, kBlockSize>;

PageBytes random_page(Random& random) {
  PageBytes page{};
  for (std::byte& byte : page) byte = static_cast<std::byte>(random());
  protect_page(page);
  return page;
}

TEST(PageTest, TheChecksumIsCrc32c) {
  EXPECT_EQ(crc32c(std::as_bytes(std::span(std::string_view("123456789")))), 0xe3069283);
}

TEST(PageTest, AnyOneSectorIsMendedAndTwoAreRefused) {
  Random random(1);
  const PageBytes good = random_page(random);
  for (size_t sector = 0; sector < 8; ++sector) {
    PageBytes page = good;
    EXPECT_EQ(repair_page(page), PageState::kIntact);
    std::fill_n(&page[sector * kSectorSize], kSectorSize, std::byte{0});
    EXPECT_EQ(repair_page(page), PageState::kRepaired);
    EXPECT_EQ(page, good);
    page[sector * kSectorSize] ^= std::byte{1};
    page[(sector + 1) % 8 * kSectorSize + 9] ^= std::byte{1};
    EXPECT_EQ(repair_page(page), PageState::kInvalid);
  }
}

TEST(PayloadTest, SlotRecordsComeBackInOrderUntilThePageIsFull) {
  for (uint64_t seed = 0; seed < 50; ++seed) {
    Random random(seed);
    PayloadBuilder builder;
    std::vector<std::pair<size_t, PutRecord>> added;
    for (bool fits = true; fits;) {
      const bool continues = !added.empty() && random.chance(0.8);
      const size_t kind = continues ? added.back().first : random.below(3);
      const Slot slot = continues ? added.back().second.slot + 1 : Slot{} + random.below(1000);
      const PutRecord put{
          slot,
          BlockKey::from_bits(random()),
          random.chance(0.5),
          static_cast<uint32_t>(random()),
          static_cast<SectorMask>(1 + random.below(255)),
          random.chance(0.5) ? std::optional(static_cast<uint32_t>(random())) : std::nullopt};
      fits = kind == 0   ? builder.add(put)
             : kind == 1 ? builder.add(DropRecord{slot})
                         : builder.add(CleanRecord{slot});
      if (fits) added.emplace_back(kind, put);
    }
    EXPECT_LT(builder.room(), PayloadBuilder::kSmallRecordSize + sizeof(uint32_t));
    PayloadParser parser(builder.payload());
    for (const auto& [kind, put] : added) {
      const Record record = parser.next().value();
      ASSERT_EQ(record.index(), kind);
      ASSERT_TRUE(kind != 1 || std::get<DropRecord>(record).slot == put.slot);
      ASSERT_TRUE(kind != 2 || std::get<CleanRecord>(record).slot == put.slot);
      if (kind != 0) continue;
      const auto& got = std::get<PutRecord>(record);
      ASSERT_TRUE(got.slot == put.slot && got.key == put.key && got.dirty == put.dirty &&
                  got.checksum == put.checksum && got.valid == put.valid &&
                  got.unflushed == put.unflushed);
    }
    EXPECT_FALSE(parser.next() || parser.malformed());
  }
}

TEST(PayloadTest, AnUnknownRecordIsSkippedOnlyIfItIsOptional) {
  std::array<uint8_t, 7> bytes = {200, 2, 0, 9, 9, 6, 5};
  PayloadParser optional(std::as_bytes(std::span(bytes)));
  EXPECT_EQ(std::get<UnbindRecord>(optional.next().value()).id, VolumeId{5});
  bytes[0] = 100;
  PayloadParser required(std::as_bytes(std::span(bytes)));
  EXPECT_TRUE(!required.next() && required.malformed());
}

TEST(LayoutTest, FitsTheDeviceAndWastesLittle) {
  rc::detail::TestParams parameters;
  parameters.seed = 1;
  const auto result = rc::detail::checkTestable(
      [] {
        const Bytes container = blocks_to_bytes(*rc::gen::inRange<uint64_t>(8, 4096));
        const DeviceInfo device{.size = 256_MiB +
                                        Bytes{*rc::gen::inRange<uint64_t>(0, uint64_t{1} << 42U)}};
        const Layout layout = Layout::fit(device, std::nullopt, container).or_throw();
        RC_ASSERT(layout.plausible());
        RC_ASSERT(layout.device_size().count <= device.size.count);
        RC_ASSERT((device.size - layout.device_size()).count < 2 * container.count);
        RC_ASSERT(layout.data_size().count + 4 * container.count + (3_MiB).count >=
                  device.size.count / 100 * 98);
      },
      rc::detail::TestMetadata{}, parameters);
  EXPECT_TRUE(result.is<rc::detail::SuccessResult>());
}

TEST(LayoutTest, RefusalsNameTheLimit) {
  const auto fit = [](Bytes size, Bytes container) {
    return Layout::fit({.name = "ssd", .size = size}, std::nullopt, container).status().message();
  };
  EXPECT_THAT(fit(14_MiB - 4_KiB, 2_MiB), HasSubstr("the minimum is 14 MiB"));
  EXPECT_EQ(fit(14_MiB, 2_MiB), "");
  EXPECT_THAT(fit(1_GiB, 5_KiB), HasSubstr("multiple of 4 KiB"));
  EXPECT_THAT(fit(20000_GiB, 2_MiB), HasSubstr("the limit is 16 TiB"));
}

TEST(RangeSetTest, MergesBlocksInAnyOrder) {
  Random random(2);
  RangeSet set(1000);
  std::set<uint64_t> expected;
  for (int i = 0; i < 400; ++i) {
    const uint64_t block = random.below(300);
    set.add(BlockKey(VolumeId{1}, block));
    expected.insert(block);
  }
  std::set<uint64_t> found;
  for (const VolumeExtent& range : set.extents([](VolumeId) { return "v"; })) {
    EXPECT_FALSE(expected.contains(range.extent.end().value / kBlockSize));
    for (Offset at = range.extent.offset; at < range.extent.end(); at += 4_KiB) {
      found.insert(at.value / kBlockSize);
    }
  }
  EXPECT_EQ(found, expected);
  EXPECT_EQ(set.blocks(), expected.size());
}

TEST(PinnedRangesTest, ALaterPromiseReplacesThePartThatItCovers) {
  const auto at = [](int seconds) { return Instant(std::chrono::seconds(seconds)); };
  const auto key = [](uint64_t block) { return BlockKey(VolumeId{0}, block); };
  PinnedRanges retentions;
  retentions.add({key(10), 20}, at(100));
  retentions.add({key(15), 5}, at(10));
  EXPECT_EQ(retentions.blocks(), 20);
  for (uint64_t block = 0; block < 40; ++block) {
    EXPECT_EQ(retentions.holds(key(block), at(50)),
              (block >= 10 && block < 15) || (block >= 20 && block < 30));
  }
  retentions.prune(at(50));
  EXPECT_EQ(retentions.blocks(), 15);
}

}  // namespace
}  // namespace tenure::testing
