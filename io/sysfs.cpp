#include "io/sysfs.h"

#include <fmt/core.h>
#include <sys/sysmacros.h>

#include <charconv>
#include <fstream>

namespace tenure {

namespace fs = std::filesystem;

SysfsDevice::SysfsDevice(dev_t number)
    : SysfsDevice(fs::path(fmt::format("/sys/dev/block/{}:{}", major(number), minor(number)))) {}

SysfsDevice::SysfsDevice(const fs::path& directory) {
  std::error_code missing;
  directory_ = fs::canonical(directory, missing);
  if (missing) directory_ = directory;
}

std::vector<SysfsDevice> SysfsDevice::attached_loops() {
  std::vector<SysfsDevice> loops;
  std::error_code no_sysfs;
  for (const fs::directory_entry& entry : fs::directory_iterator("/sys/block", no_sysfs)) {
    if (!entry.path().filename().string().starts_with("loop")) continue;
    const SysfsDevice device(entry.path());
    if (device.loop_file()) loops.push_back(device);
  }
  return loops;
}

std::string SysfsDevice::text(const std::string& attribute) const {
  std::string line;
  std::ifstream file(directory_ / attribute);
  std::getline(file, line);
  line.erase(line.find_last_not_of(" \t") + 1);
  line.erase(0, line.find_first_not_of(" \t"));
  return line;
}

uint64_t SysfsDevice::number(const std::string& attribute) const {
  const std::string digits = text(attribute);
  uint64_t value = 0;
  std::from_chars(digits.data(), digits.data() + digits.size(), value);
  return value;
}

SysfsDevice SysfsDevice::disk() const {
  return is_partition() ? SysfsDevice(directory_.parent_path()) : *this;
}

std::optional<std::string> SysfsDevice::loop_file() const {
  std::string path = disk().text("loop/backing_file");
  if (path.empty()) return std::nullopt;
  return path;
}

Extent SysfsDevice::extent() const {
  return {.offset = {number("start") * kSectorSize + disk().number("loop/offset")},
          .length = {number("size") * kSectorSize}};
}

}  // namespace tenure
