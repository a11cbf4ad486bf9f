#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <cstdlib>
#include <filesystem>
#include <fstream>

#include "daemon/host/known_disks.h"
#include "daemon/host/state_directory.h"
#include "daemon/monitoring/drive_warnings.h"
#include "daemon/monitoring/problems.h"
#include "io/identity.h"
#include "io/sim_device.h"

namespace tenure {
namespace {

/// A made-up sysfs and a state directory.
class DiskIdentity : public testing::Test {
 protected:
  void SetUp() override {
    std::string pattern = testing::TempDir() + "tenure-XXXXXX";
    ASSERT_NE(::mkdtemp(pattern.data()), nullptr);
    top_ = pattern;
    settings_.state_dir = top_ / "state";
  }
  void TearDown() override { std::filesystem::remove_all(top_); }

  void put(const std::string& name, const std::string& text) const {
    std::filesystem::create_directories((top_ / name).parent_path());
    std::ofstream(top_ / name) << text << '\n';
  }
  [[nodiscard]] DeviceInfo found(const std::string& name) const {
    const BlockIdentity identity = block_identity(SysfsDevice(top_ / name), top_ / "map");
    return {.identity = identity.text,
            .identity_is_hint = !identity.follows_disk,
            .own_identity = identity.text,
            .released_identity = identity.released,
            .address = identity.address};
  }
  [[nodiscard]] DeviceInfo array(const std::string& name, int index) const {
    put(name + "/md/uuid", "00000000-0000-0000-0000-000000000000");
    put(name + "/md/metadata_version", "external:/md127/" + std::to_string(index));
    put(name + "/slaves/sda/wwid", "naa.1");
    return found(name);
  }
  [[nodiscard]] DeviceInfo scsi_disk(const std::string& parent, const std::string& host) const {
    const std::string unit = parent + "/host" + host + "/target" + host + ":0:0/" + host + ":0:0:0";
    put(unit + "/block/sdx/size", "2048");
    std::filesystem::create_directory_symlink(top_ / unit, top_ / unit / "block/sdx/device");
    return found(unit + "/block/sdx");
  }
  [[nodiscard]] DeviceInfo recognised(DeviceInfo disk) const {
    recognise_disk(settings_, "data", disk);
    return disk;
  }
  void record(const std::string& identity) {
    StateDirectory state(*loop_, settings_.state_dir);
    loop_->run(state.store(identity, {.cache = CacheId{1}})).or_throw();
  }
  void serve(const DeviceInfo& found_disk) {
    SimDevice disk(*loop_, recognised(found_disk));
    record(disk.info().identity);
    remember_disks(settings_.state_dir, {{"data", &disk}},
                   {{.identity = disk.info().identity, .geometry = disk.info().geometry}});
  }

  std::unique_ptr<EventLoop> loop_ = EventLoop::create();
  std::filesystem::path top_;
  Settings settings_;
};

TEST_F(DiskIdentity, TellsArraysWithExternalMetadataApart) {
  EXPECT_NE(array("md0", 0).identity, array("md1", 1).identity);
  EXPECT_EQ(array("md5", 0).identity, array("md0", 0).identity);
  put("map", "md127 imsm 1:2:3:4 /dev/md/imsm0\nmd0 /md127/0 a:b:c:d /dev/md/Volume0");
  EXPECT_EQ(array("md0", 0).identity, "md:a:b:c:d");
  EXPECT_FALSE(array("md0", 0).identity_is_hint);
}

TEST_F(DiskIdentity, DoesNotDependOnTheScsiHostsNumberOrTheUsbPort) {
  EXPECT_EQ(scsi_disk("pci", "0").identity, scsi_disk("pci", "3").identity);
  for (const std::string port : {"usb1/1-1", "usb1/1-2"}) {
    put(port + "/idVendor", "46f4");
    put(port + "/idProduct", "0001");
    put(port + "/serial", "S1");
  }
  EXPECT_EQ(scsi_disk("usb1/1-1/1-1:1.0", "4").identity, "usb:46f4:0001:S1:0");
  EXPECT_EQ(scsi_disk("usb1/1-2/1-2:1.0", "5").identity, "usb:46f4:0001:S1:0");
}

TEST_F(DiskIdentity, OfTheReleaseStaysWithTheDiskThatWasServedUnderIt) {
  const std::string zeroes = "md:00000000-0000-0000-0000-000000000000";
  EXPECT_NE(recognised(array("md0", 0)).identity, zeroes);
  record(zeroes);
  serve(array("md0", 0));
  EXPECT_EQ(recognised(array("md0", 0)).identity, zeroes);
  EXPECT_NE(recognised(array("md1", 1)).identity, zeroes);

  const DeviceInfo before = scsi_disk("pci", "0");
  record(before.released_identity);
  serve(before);
  EXPECT_EQ(recognised(scsi_disk("pci", "1")).identity, before.released_identity);
}

TEST_F(DiskIdentity, TakesTheAddressInOnRequest) {
  const DeviceInfo twin{.identity = "serial:1",
                        .own_identity = "serial:1",
                        .released_identity = "serial:1",
                        .address = "slot2"};
  EXPECT_EQ(recognised(twin).identity, "serial:1");
  settings_.by_address = {"data"};
  EXPECT_EQ(recognised(twin).identity, "serial:1 at slot2");
  EXPECT_TRUE(recognised(twin).identity_is_hint);
  EXPECT_THAT(possible_identities(settings_.state_dir, twin),
              testing::Contains("serial:1 at slot2"));
}

TEST_F(DiskIdentity, LeadsToTheSectorSizeThatTheDiskWasServedWith) {
  const DeviceInfo fresh{.identity = "new", .geometry = {.sector = 4_KiB}};
  serve(fresh);
  EXPECT_EQ(recognised(fresh).geometry.sector, 4_KiB);
  const DeviceInfo old{.identity = "of the release", .geometry = {.sector = 4_KiB}};
  record(old.identity);
  serve(old);
  EXPECT_EQ(recognised(old).geometry.sector, 512_B);
  settings_.sector_sizes["data"] = std::nullopt;
  serve(old);
  settings_.sector_sizes.clear();
  EXPECT_EQ(recognised(old).geometry.sector, 4_KiB);
}

Snapshot with_warnings(const std::vector<uint8_t>& by_leg) {
  Snapshot snapshot;
  for (const uint8_t bits : by_leg) {
    const std::string name = "ssd" + std::to_string(snapshot.drives.size());
    snapshot.cache.ssds.push_back({.name = name});
    snapshot.drives[name].nvme = NvmeReading{.last_warnings = bits};
  }
  return snapshot;
}

TEST(DriveWarnings, EachHasItsNameAndItsRemedy) {
  const std::vector<std::pair<std::string, bool>> by_bit = {
      {"spare_exhausted", true}, {"temperature", false},  {"reliability_degraded", true},
      {"read_only", true},       {"backup_failed", true}, {"memory_region_read_only", false},
      {"unknown", false},        {"unknown", false}};
  for (size_t bit = 0; bit < by_bit.size(); ++bit) {
    const Snapshot snapshot = with_warnings({static_cast<uint8_t>(1U << bit)});
    const std::vector<std::string> problems = condition_of(snapshot).problems;
    ASSERT_THAT(problems, testing::ElementsAre(testing::HasSubstr(by_bit[bit].first)));
    EXPECT_EQ(problems[0].find("replace") != std::string::npos, by_bit[bit].second) << problems[0];
    EXPECT_EQ(is_suspect(snapshot, 0), by_bit[bit].second) << problems[0];
  }
}

TEST(DriveWarnings, AMirrorTakesDirtyDataWhileOneLegIsSound) {
  EXPECT_TRUE(is_suspect(with_warnings({4, 1}), 0));
  Snapshot snapshot = with_warnings({4, 2});
  EXPECT_FALSE(is_suspect(snapshot, 0));
  snapshot.cache.ssds[1].state = SsdStats::State::kStale;
  EXPECT_TRUE(is_suspect(snapshot, 0));
}

}  // namespace
}  // namespace tenure
