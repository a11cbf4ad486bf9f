#pragma once

#include <string>

#include "io/sysfs.h"

namespace tenure {

/// Names a regular file by its filesystem, inode and birth time, so that the name survives a
/// rename and a reboot, and a copy or a replacement gets another. Empty if there is no such file.
std::string file_identity(const std::string& path);

struct BlockIdentity {
  std::string text;
  /// False if the device has no WWID, UUID or serial number, and is named by where it is attached.
  bool follows_disk = true;
  std::string released;  ///< What release 0.1 called it, in caches and state directories.
  std::string address;
};

/// A loop device has its file's identity. A partition has its disk's, with its own start.
BlockIdentity block_identity(const SysfsDevice& device,
                             const std::filesystem::path& mdadm_map = "/run/mdadm/map");

/// `identity`, shortened if need be to what DeviceInfo allows.
std::string bounded_identity(std::string identity);

}  // namespace tenure
