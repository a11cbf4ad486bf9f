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
  // The bus address is steadier than the kernel's name, and than virtio's own numbering.
  std::error_code no_bus;
  std::filesystem::path bus = std::filesystem::canonical(disk.directory() / "device", no_bus);
  if (bus.filename().string().starts_with("virtio")) bus = bus.parent_path();
  return {.text = "at:" + (no_bus ? disk.name() : bus.string()), .follows_disk = false};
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

BlockIdentity block_identity(const SysfsDevice& device) {
  BlockIdentity identity = disk_identity(device.disk());
  const Offset start = device.extent().offset;
  if (start != Offset{}) identity.text += fmt::format("@{}", start.value);
  identity.text = bounded_identity(std::move(identity.text));
  return identity;
}

std::string bounded_identity(std::string identity) {
  if (identity.size() <= kMaxIdentityBytes) return identity;
  const std::string digest = fmt::format("~{:08x}", crc32c(std::as_bytes(std::span(identity))));
  identity.resize(kMaxIdentityBytes - digest.size());
  return identity + digest;
}

}  // namespace tenure
