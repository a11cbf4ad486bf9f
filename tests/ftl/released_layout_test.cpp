// Whatever sizes new caches get, those that a release formatted keep their geometry.

#include <gtest/gtest.h>

#include <algorithm>
#include <array>
#include <fstream>
#include <sstream>
#include <string>
#include <vector>

#include "ftl/format/superblock.h"
#include "io/null_device.h"
#include "io/sim_loop.h"

namespace tenure::testing {
namespace {

/// A line of released/v1-layouts.txt, whose header describes the columns.
struct RecordedLayout {
  explicit RecordedLayout(const std::string& line) {
    std::istringstream in(line);
    in >> device.count >> zone.count >> container.count >> log_containers >> data_containers >>
        checkpoint_period;
    for (uint64_t& offset : offsets) in >> offset;
    in >> checksum >> start;
  }

  /// Spelled out here, so that it does not follow a change to today's encoder.
  [[nodiscard]] std::vector<std::byte> superblock_page() const {
    constexpr size_t kChecksumAt = 3580;
    constexpr size_t kParityAt = 3584;
    std::vector<std::byte> page(4096);
    for (size_t i = 0; i < start.size() / 2; ++i) {
      page[i] = static_cast<std::byte>(std::stoi(start.substr(2 * i, 2), nullptr, 16));
    }
    for (size_t i = 0; i < 4; ++i)
      page[kChecksumAt + i] = static_cast<std::byte>(checksum >> 8 * i);
    for (size_t i = 0; i < kParityAt; ++i) page[kParityAt + i % 512] ^= page[i];
    return page;
  }

  Bytes device;
  Bytes zone;
  Bytes container;
  uint32_t log_containers = 0;
  uint32_t data_containers = 0;
  uint64_t checkpoint_period = 0;
  std::array<uint64_t, 5> offsets{};
  uint32_t checksum = 0;
  std::string start;
};

/// A device of any size that holds the two copies of a superblock, and zeroes after them.
class SuperblockOnlyDevice final : public NullDevice {
 public:
  explicit SuperblockOnlyDevice(const RecordedLayout& recorded)
      : NullDevice("ssd", recorded.device),
        details_{.name = "ssd", .size = recorded.device},
        page_(recorded.superblock_page()) {
    if (recorded.zone > 0_B) details_.zones = ZoneGeometry{recorded.zone, recorded.container};
  }

  [[nodiscard]] const DeviceInfo& info() const override { return details_; }
  Task<Status> read(Offset offset, std::span<std::byte> data) override {
    for (size_t i = 0; i < data.size(); ++i) {
      const uint64_t at = offset.value + i;
      data[i] = at < 2 * page_.size() ? page_[at % page_.size()] : std::byte{0};
    }
    co_return Status();
  }
  Task<Result<Bytes>> zone_fill(Offset zone) override {
    co_return zone == Offset{} ? details_.zones.value_or(ZoneGeometry()).capacity : 0_B;
  }

 private:
  DeviceInfo details_;
  std::vector<std::byte> page_;
};

void expect_recorded_geometry(const RecordedLayout& recorded) {
  SuperblockOnlyDevice device(recorded);
  Result<Superblock> superblock = SimLoop().run(read_superblock(device));
  ASSERT_TRUE(superblock.ok()) << superblock.status().message();
  EXPECT_EQ(superblock->id, CacheId{0x0123456789abcdef});
  EXPECT_EQ(superblock->damaged_copies, 0);

  const Layout& layout = superblock->layout;
  EXPECT_EQ(layout.container_size, recorded.container);
  EXPECT_EQ(layout.log_containers, recorded.log_containers);
  EXPECT_EQ(layout.data_containers, recorded.data_containers);
  // The log has room for two periods of this length, and no more.
  EXPECT_EQ(layout.checkpoint_period(), recorded.checkpoint_period);
  const auto slot = [&](uint64_t number) {
    return layout.slot_offset(static_cast<Slot>(number)).value;
  };
  const std::array<uint64_t, 5> offsets = {layout.page_offset(layout.log_pages() - 1).value,
                                           layout.page_offset(1'000'000'007).value, slot(0),
                                           slot(layout.slots() / 3), slot(layout.slots() - 1)};
  EXPECT_EQ(offsets, recorded.offsets);
}

TEST(ReleasedLayouts, Version1SuperblocksGiveTheRecordedOffsets) {
  std::ifstream file(TENURE_SOURCE_DIR "/tests/ftl/released/v1-layouts.txt");
  size_t layouts = 0;
  for (std::string line; std::getline(file, line);) {
    if (line.starts_with('#')) continue;
    SCOPED_TRACE(line);
    expect_recorded_geometry(RecordedLayout(line));
    ++layouts;
  }
  EXPECT_EQ(layouts, 68);
}

}  // namespace
}  // namespace tenure::testing
