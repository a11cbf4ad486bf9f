#pragma once

#include <memory>
#include <string>
#include <vector>

#include "config/settings.h"
#include "ftl/common/options.h"
#include "ftl/format/superblock.h"
#include "io/open_device.h"

namespace tenure {

/// The engine's share of the settings. Throws UsageError for a bad policy or parameter.
CacheOptions cache_options(const Settings& settings);

/// A formatted cache device and its disks, open. Make, close and destroy it outside any coroutine.
class CacheDevices {
 public:
  /// Throws Failure if one is in use, two are the same, or the cache is not formatted.
  CacheDevices(EventLoop& loop, const Settings& settings,
               DeviceAccess access = DeviceAccess::kExclusive, bool accept_read_only_flash = false);

  [[nodiscard]] Device& flash() const { return *flash_; }
  [[nodiscard]] const Superblock& superblock() const { return superblock_; }
  [[nodiscard]] std::vector<Backing> backings() const;

  /// Releases the disk of a volume that has been detached.
  void close_disk(const std::string& volume);

 private:
  struct Disk {
    std::string volume;
    std::unique_ptr<Device> device;
  };

  std::unique_ptr<Device> flash_;
  Superblock superblock_;
  std::vector<Disk> disks_;
};

}  // namespace tenure
