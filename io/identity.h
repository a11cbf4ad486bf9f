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
};

/// A loop device has its file's identity. A partition has its disk's, with its own start.
BlockIdentity block_identity(const SysfsDevice& device);

/// `identity`, shortened if need be to what DeviceInfo allows.
std::string bounded_identity(std::string identity);

}  // namespace tenure
