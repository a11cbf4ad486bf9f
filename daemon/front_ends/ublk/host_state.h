#pragma once

// What a volume's device leaves on the host, and how a later process finds it. It all blocks.

#include <filesystem>
#include <optional>
#include <string>

#include "daemon/front_ends/ublk/control.h"

namespace tenure::ublk {

/// Marks a device, inside the kernel, as Tenure's for the disk of this identity.
uint64_t disk_token(const std::string& identity);

/// The device with that token, once the kernel has seen its server go. Fails if it is still served.
Result<std::optional<ublksrv_ctrl_dev_info>> find_left_device(const Control& control,
                                                              uint64_t token);

/// Whether the device is mounted or held by another. If not, its page cache has been written out.
bool is_held(DeviceId id);

/// As `blockdev --setro` or `--setrw`. Fails with EROFS if the device was created read-only.
Status set_read_only(DeviceId id, bool read_only);

/// /dev/tenure/VOLUME.
std::filesystem::path link_path(const std::string& volume);
/// Fails if the volume's link leads to another device that exists.
Status link_device(const std::string& volume, DeviceId id);
/// Removes the links that lead to the device.
void unlink_device(DeviceId id);

/// A file that exists only while every write that the device has acknowledged would outlast the
/// process. It need not be durable: a device does not outlast the kernel either.
class TakeOverPermit {
 public:
  /// The permit holds for the cache that `cache` names, and for no other.
  TakeOverPermit(const std::filesystem::path& state_dir, uint64_t token, std::string cache);

  [[nodiscard]] bool granted() const;
  Status grant() const;
  Status revoke() const;
  /// If it is granted, has it hold for another cache as well. Neither may have dirty data.
  Status extend_to(const std::string& cache) const;
  void rename(std::string cache) { cache_ = std::move(cache); }

 private:
  std::filesystem::path path_;
  std::string cache_;
};

}  // namespace tenure::ublk
