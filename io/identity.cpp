#include "io/identity.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include <array>
#include <cstring>
#include <fstream>
#include <set>
#include <sstream>
#include <string_view>

#include "base/checksum.h"
#include "io/file_descriptor.h"

namespace tenure {
namespace {

constexpr size_t kMaxIdentityBytes = 512;
constexpr int kZfsMagic = 0x2fc12fc1;

/// Tells this file from one with the same inode number on another filesystem.
uint64_t filesystem_tag(int fd) {
  struct statfs filesystem{};
  if (fstatfs(fd, &filesystem) != 0) return 0;
  uint64_t tag = 0;
  if (filesystem.f_type == EXT4_SUPER_MAGIC || filesystem.f_type == BTRFS_SUPER_MAGIC ||
      filesystem.f_type == kZfsMagic) {
    std::memcpy(&tag, &filesystem.f_fsid, sizeof tag);
  } else if (filesystem.f_type == XFS_SUPER_MAGIC || filesystem.f_type == F2FS_SUPER_MAGIC) {
    // Their id is the device number, which can change at boot. The inode's generation is random.
    if (ioctl(fd, FS_IOC_GETVERSION, &tag) != 0) return 0;
  }
  return tag;
}

// The bus address is steadier than the kernel's name, and than virtio's own numbering.
std::string bus_address(const SysfsDevice& disk) {
  std::error_code no_bus;
  std::filesystem::path bus = std::filesystem::canonical(disk.directory() / "device", no_bus);
  if (bus.filename().string().starts_with("virtio")) bus = bus.parent_path();
  return no_bus ? disk.name() : bus.string();
}

/// SCSI hosts are numbered in the order that they are probed, so that number is left out:
/// ".../host3/target3:0:1/3:0:1:0" becomes ".../scsi:0:1:0".
std::string steady_address(const SysfsDevice& disk) {
  const std::string address = bus_address(disk);
  const size_t host = address.find("/host");
  const size_t unit = address.find(':', address.rfind('/'));
  // Behind a SAS or Fibre Channel port, only the port's part of the path tells targets apart.
  if (host == std::string::npos || unit == std::string::npos ||
      address.find("/target", host) != address.find('/', host + 1)) {
    return address;
  }
  return address.substr(0, host) + "/scsi" + address.substr(unit);
}

/// The serial number may be the enclosure's, so it proves nothing about the disk inside.
std::optional<std::string> usb_identity(const std::filesystem::path& address) {
  for (std::filesystem::path at = address; at.has_relative_path(); at = at.parent_path()) {
    const SysfsDevice usb(at);
    if (usb.text("idVendor").empty()) continue;
    if (usb.text("serial").empty()) break;
    const std::string unit = address.filename();
    return fmt::format("usb:{}:{}:{}:{}", usb.text("idVendor"), usb.text("idProduct"),
                       usb.text("serial"), unit.substr(unit.rfind(':') + 1));
  }
  return std::nullopt;
}

BlockIdentity disk_identity(const SysfsDevice& disk) {
  if (const std::optional<std::string> file = disk.loop_file()) {
    std::string identity = file_identity(*file);
    if (!identity.empty()) return {.text = std::move(identity)};
  }
  if (const std::string image = disk.text("device/image_id"); !image.empty()) {
    return {.text = fmt::format("rbd:{}:{}:{}", disk.text("device/cluster_fsid"),
                                disk.text("device/pool_id"), image)};
  }
  static constexpr std::array<std::pair<const char*, const char*>, 7> kSources = {{
      {"dm", "dm/uuid"},
      {"md", "md/uuid"},
      {"wwid", "wwid"},
      {"wwid", "device/wwid"},
      {"serial", "serial"},
      {"serial", "device/serial"},
      {"dm-name", "dm/name"},
  }};
  for (const auto& [kind, attribute] : kSources) {
    const std::string value = disk.text(attribute);
    if (value.empty()) continue;
    // Anyone can choose a name, and an array with external metadata has a UUID of zeroes.
    const bool is_unique =
        std::string_view(kind) != "dm-name" && value.find_first_not_of("0-:") != std::string::npos;
    return {.text = fmt::format("{}:{}", kind, value), .follows_disk = is_unique};
  }
  return {.text = "at:" + bus_address(disk), .follows_disk = false};
}

/// The kernel has no UUID for an array with external metadata (Intel RST, DDF), but mdadm has.
/// Without mdadm, the array goes by its first member and its place there.
BlockIdentity external_array_identity(const SysfsDevice& array, const std::filesystem::path& map) {
  std::ifstream lines(map);
  for (std::string line; std::getline(lines, line);) {
    std::string name;
    std::string metadata;
    std::string uuid;
    std::istringstream(line) >> name >> metadata >> uuid;
    if (name == array.name() && uuid.find_first_not_of("0:") != std::string::npos)
      return {.text = "md:" + uuid};
  }
  std::set<std::string> members;
  std::error_code none;
  for (const auto& member : std::filesystem::directory_iterator(array.directory() / "slaves", none))
    members.insert(block_identity(SysfsDevice(member.path()), map).text);
  const std::string version = array.text("md/metadata_version");
  return {.text = fmt::format("md-on:{}:{}", members.empty() ? array.name() : *members.begin(),
                              version.substr(version.find_last_of("/:") + 1)),
          .follows_disk = false};
}

/// For a disk that disk_identity() could not tell from others.
BlockIdentity better_identity(const SysfsDevice& disk, BlockIdentity plain,
                              const std::filesystem::path& mdadm_map) {
  if (plain.text.starts_with("md:")) return external_array_identity(disk, mdadm_map);
  if (plain.text.starts_with("at:"))
    plain.text = usb_identity(bus_address(disk)).value_or("at:" + steady_address(disk));
  return plain;
}

}  // namespace

std::string file_identity(const std::string& path) {
  const FileDescriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
  struct statx status{};
  if (statx(file.get(), "", AT_EMPTY_PATH, STATX_TYPE | STATX_INO | STATX_BTIME, &status) != 0 ||
      !S_ISREG(status.stx_mode)) {
    return "";
  }
  if ((status.stx_mask & STATX_BTIME) == 0) status.stx_btime = {};
  return fmt::format("file:{:x}:{}:{}.{:09}", filesystem_tag(file.get()), status.stx_ino,
                     status.stx_btime.tv_sec, status.stx_btime.tv_nsec);
}

BlockIdentity block_identity(const SysfsDevice& device, const std::filesystem::path& mdadm_map) {
  const SysfsDevice disk = device.disk();
  const BlockIdentity plain = disk_identity(disk);
  BlockIdentity identity = plain.follows_disk ? plain : better_identity(disk, plain, mdadm_map);
  const Offset start = device.extent().offset;
  const std::string place = start == Offset{} ? "" : fmt::format("@{}", start.value);
  identity.text = bounded_identity(identity.text + place);
  identity.released = bounded_identity(plain.text + place);
  identity.address = steady_address(disk);
  return identity;
}

std::string bounded_identity(std::string identity) {
  if (identity.size() <= kMaxIdentityBytes) return identity;
  const std::string digest = fmt::format("~{:08x}", crc32c(std::as_bytes(std::span(identity))));
  identity.resize(kMaxIdentityBytes - digest.size());
  return identity + digest;
}

}  // namespace tenure
