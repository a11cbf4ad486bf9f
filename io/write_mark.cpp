#include "io/write_mark.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <fstream>
#include <iterator>
#include <sstream>
#include <string>
#include <vector>

#include "base/checksum.h"
#include "base/random.h"
#include "io/file_descriptor.h"
#include "io/sysfs.h"

namespace tenure {

std::optional<WriteMark> file_write_mark(int fd) {
  // A flush leaves times out, and one that fell back in a power cut would look like a change. A
  // descriptor of its own keeps this sync from taking a write error that a flush has to report.
  const std::string link = "/proc/self/fd/" + std::to_string(fd);
  const FileDescriptor other(open(link.c_str(), O_RDONLY | O_CLOEXEC));
  if (other) fsync(other.get());
  struct stat status{};
  if (fstat(fd, &status) != 0 || !S_ISREG(status.st_mode)) return std::nullopt;
  const auto nanoseconds = [](const timespec& time) {
    return static_cast<uint64_t>(time.tv_sec) * 1'000'000'000 + static_cast<uint64_t>(time.tv_nsec);
  };
  return WriteMark{1, nanoseconds(status.st_mtim), nanoseconds(status.st_ctim)};
}

std::optional<WriteMark> block_write_mark(int fd) {
  constexpr size_t kSectorsWritten = 6;
  constexpr size_t kSectorsDiscarded = 13;
  struct stat status{};
  if (fstat(fd, &status) != 0) return std::nullopt;
  const SysfsDevice device(status.st_rdev);
  std::istringstream line(device.text("stat"));
  const std::vector<uint64_t> fields(std::istream_iterator<uint64_t>(line), {});
  std::string boot;
  std::ifstream("/proc/sys/kernel/random/boot_id") >> boot;
  if (fields.size() <= kSectorsDiscarded || boot.empty() ||
      device.disk().number("queue/iostats") == 0 ||
      stat(device.directory().c_str(), &status) != 0) {
    return std::nullopt;
  }
  // The counters start again when a device is made anew, and so does its folder in sysfs.
  const uint64_t scope = text_hash(boot, mix64(status.st_ino) + device.disk().number("diskseq"));
  return WriteMark{scope | 2U, fields[kSectorsWritten] + fields[kSectorsDiscarded]};
}

}  // namespace tenure
