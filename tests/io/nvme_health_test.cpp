#include "io/nvme_health.h"

#include <gtest/gtest.h>

#include <array>
#include <limits>
#include <string_view>

namespace tenure {
namespace {

/// A page built from the specification's byte offsets, independently of libnvme's structs.
template <size_t Size>
struct NvmePage {
  std::array<std::byte, Size> bytes{};

  void number(size_t at, uint64_t value) {
    for (; value != 0; value >>= 8U) bytes.at(at++) = static_cast<std::byte>(value);
  }
  void text(size_t at, std::string_view value) {
    for (const char c : value) bytes.at(at++) = static_cast<std::byte>(c);
  }
};
using NvmeLogPage = NvmePage<kNvmeLogSize>;

TEST(NvmeHealth, ReadsSmartFieldsInTheirUnits) {
  NvmeLogPage log;
  log.number(0, 0x04);
  log.number(1, 310);
  log.number(3, 97);
  log.number(4, 10);
  log.number(5, 130);
  log.number(32, 7);
  log.number(48, 2'000'000'000);
  log.number(128, 8760);
  log.number(144, 3);
  log.number(160, 5);

  const NvmeHealth health = parse_smart_log(log.bytes);
  EXPECT_EQ(health.critical_warning, 0x04);
  EXPECT_EQ(health.temperature_celsius, 37);
  EXPECT_EQ(health.available_spare_percent, 97);
  EXPECT_EQ(health.spare_threshold_percent, 10);
  EXPECT_EQ(health.percentage_used, 130);
  EXPECT_EQ(health.host_bytes_read.count, 3'584'000);
  EXPECT_EQ(health.host_bytes_written.count, 1'024'000'000'000'000);
  EXPECT_EQ(health.power_on_hours, 8760);
  EXPECT_EQ(health.unsafe_shutdowns, 3);
  EXPECT_EQ(health.media_errors, 5);
}

TEST(NvmeHealth, WhatIsNotReportedIsAbsent) {
  const NvmeLogPage empty;
  NvmeHealth health = parse_smart_log(empty.bytes);
  EXPECT_FALSE(add_endurance_group_log(empty.bytes, health));
  EXPECT_FALSE(health.temperature_celsius);
  EXPECT_FALSE(health.media_bytes_written);
  EXPECT_FALSE(health.write_amplification);
}

TEST(NvmeHealth, HugeCountersSaturate) {
  NvmeLogPage log;
  log.number(32 + 8, 1);
  log.number(48, uint64_t{1} << 60U);
  const NvmeHealth health = parse_smart_log(log.bytes);
  EXPECT_EQ(health.host_bytes_read.count, std::numeric_limits<uint64_t>::max());
  EXPECT_EQ(health.host_bytes_written.count, std::numeric_limits<uint64_t>::max());
}

TEST(NvmeHealth, EnduranceGroupCountsGigabytes) {
  NvmeLogPage log;
  log.number(64, 200);
  log.number(80, 500);
  NvmeHealth health;
  ASSERT_TRUE(add_endurance_group_log(log.bytes, health));
  EXPECT_EQ(health.media_bytes_written, Bytes{500'000'000'000});
  EXPECT_EQ(health.write_amplification, 2.5);
}

TEST(NvmeHealth, OcpPageCountsOnlyWithItsGuid) {
  NvmeLogPage log;
  log.number(0, 3'000'000);
  NvmeHealth health{.host_bytes_written{2'000'000}};
  EXPECT_FALSE(add_ocp_log(log.bytes, health));
  EXPECT_FALSE(health.media_bytes_written);

  log.number(496, 0xA4F2BFEA2810AFC5);
  log.number(504, 0xAFD514C97C6F4F9C);
  ASSERT_TRUE(add_ocp_log(log.bytes, health));
  EXPECT_EQ(health.media_bytes_written, Bytes{3'000'000});
  EXPECT_EQ(health.write_amplification, 1.5);
}

TEST(NvmeHealth, AmplificationBetweenReadingsNeedsBothCountersToMove) {
  const NvmeHealth before{.host_bytes_written = 10_GiB, .media_bytes_written = 50_GiB};
  const NvmeHealth after{.host_bytes_written = 14_GiB, .media_bytes_written = 55_GiB};
  const NvmeHealth coarse{.host_bytes_written = 11_GiB, .media_bytes_written = 50_GiB};
  EXPECT_EQ(write_amplification_between(before, after), 1.25);
  EXPECT_FALSE(write_amplification_between(before, coarse));
  EXPECT_FALSE(write_amplification_between(coarse, before));
  EXPECT_FALSE(write_amplification_between(NvmeHealth{}, after));
}

TEST(NvmeHealth, IdentityIsTrimmedAndSizesAreZeroBased) {
  NvmePage<kNvmeIdentifySize> controller;
  controller.text(4, "  S123\xff             ");
  controller.text(24, "Example SSD 1TB                         ");
  controller.text(64, "1.2.3.45");
  NvmePage<kNvmeIdentifySize> name_space;
  name_space.number(26, 1);            // The second LBA format is in use,
  name_space.number(128 + 4 + 2, 12);  // and has 4 KiB blocks.
  name_space.number(64, 3);
  name_space.number(72, 31);

  NvmeIdentity identity = parse_nvme_identity(controller.bytes, name_space.bytes);
  EXPECT_EQ(identity.serial, "S123?");
  EXPECT_EQ(identity.model, "Example SSD 1TB");
  EXPECT_EQ(identity.firmware, "1.2.3.45");
  EXPECT_FALSE(identity.write_granularity);

  name_space.number(24, 0x10);  // The sizes are valid.
  identity = parse_nvme_identity(controller.bytes, name_space.bytes);
  EXPECT_EQ(identity.write_granularity, 16_KiB);
  EXPECT_EQ(identity.optimal_write_size, 128_KiB);
}

TEST(NvmeHealth, OtherPathsAreNotDrives) {
  EXPECT_EQ(NvmeDrive::open(TENURE_SOURCE_DIR "/CMakeLists.txt"), nullptr);
  EXPECT_EQ(NvmeDrive::open("/dev/null"), nullptr);
  EXPECT_EQ(NvmeDrive::open("nbd+unix:///?socket=none"), nullptr);
}

}  // namespace
}  // namespace tenure
