#pragma once

#include <sys/types.h>

#include <cstdint>
#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include "base/units.h"

namespace tenure {

/// What sysfs says about one block device.
class SysfsDevice {
 public:
  explicit SysfsDevice(dev_t number);
  explicit SysfsDevice(const std::filesystem::path& directory);

  /// The loop devices that have a file attached.
  static std::vector<SysfsDevice> attached_loops();

  /// The attribute's first line without surrounding space; empty if there is none.
  [[nodiscard]] std::string text(const std::string& attribute) const;
  /// 0 if there is no such attribute.
  [[nodiscard]] uint64_t number(const std::string& attribute) const;

  [[nodiscard]] const std::filesystem::path& directory() const { return directory_; }
  /// The kernel's name, such as "sda1".
  [[nodiscard]] std::string name() const { return directory_.filename(); }
  [[nodiscard]] bool is_partition() const { return number("partition") != 0; }
  /// The disk of a partition; otherwise this device.
  [[nodiscard]] SysfsDevice disk() const;
  /// The file behind a loop device, or behind a partition of one.
  [[nodiscard]] std::optional<std::string> loop_file() const;
  /// Where the device lies in its loop file if it has one, and otherwise on its disk.
  [[nodiscard]] Extent extent() const;

 private:
  std::filesystem::path directory_;
};

}  // namespace tenure
