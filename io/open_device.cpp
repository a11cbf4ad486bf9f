#include "io/open_device.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <set>

#include "base/log.h"
#include "base/rbd_location.h"
#include "base/text.h"
#include "io/identity.h"
#include "io/nbd_device.h"
#include "io/rbd/rbd_device.h"
#include "io/zoned_device.h"

namespace tenure {
namespace {

void warn_once(const std::string& text) {
  static std::mutex mutex;
  static std::set<std::string> said;
  const std::lock_guard lock(mutex);
  if (said.insert(text).second) log_line(LogLevel::kWarning, text);
}

void throw_errno(const std::string& what) { Status::from_errno(errno, what).or_throw(); }

bool set_direct(int fd) { return fcntl(fd, F_SETFL, fcntl(fd, F_GETFL) | O_DIRECT) == 0; }

void warn_buffered(const std::string& path, const std::string& reason) {
  warn_once(fmt::format("{} is used through the page cache, without O_DIRECT: {}", path, reason));
}

/// What direct I/O on the file must be a multiple of; 0 if it has none.
uint64_t direct_alignment(int fd, const struct stat& status) {
  struct statx extended{};
  if (statx(fd, "", AT_EMPTY_PATH, STATX_DIOALIGN, &extended) == 0 &&
      (extended.stx_mask & STATX_DIOALIGN) != 0) {
    if (extended.stx_dio_offset_align == 0) return 0;
    return std::max(extended.stx_dio_offset_align, extended.stx_dio_mem_align);
  }
  struct statfs filesystem{};
  if (fstatfs(fd, &filesystem) == 0 && filesystem.f_type == TMPFS_MAGIC) return kSectorSize;
  const uint64_t sector = SysfsDevice(status.st_dev).disk().number("queue/logical_block_size");
  return sector != 0 ? sector : kBlockSize;
}

DeviceInfo describe_file(const std::string& path, int fd, const struct stat& status, bool direct) {
  const Bytes length{static_cast<uint64_t>(status.st_size)};
  DeviceInfo info{.name = path,
                  .identity = file_identity(path),
                  .size = length - length % Bytes{kSectorSize},
                  .rotational = SysfsDevice(status.st_dev).disk().number("queue/rotational") != 0};
  if (info.size != length) {
    warn_once(fmt::format("the last {} of {} are not a whole sector, and are left alone",
                          format_bytes(length - info.size), path));
  }
  if (!direct) return info;
  const uint64_t alignment = direct_alignment(fd, status);
  const Bytes sector{alignment <= kSectorSize ? kSectorSize : kBlockSize};
  if (info.size % sector != 0_B) {
    warn_buffered(path, "its size is not a multiple of 4 KiB");
  } else if (alignment == 0 || alignment > kBlockSize || !set_direct(fd)) {
    warn_buffered(path, "its filesystem refuses that");
  } else {
    info.sector_size = sector;
  }
  return info;
}

/// A cache works in whole blocks, so nothing smaller is efficient, whatever the disk.
Geometry geometry_of(const SysfsDevice& disk, Bytes sector) {
  const auto in_blocks = [&](const char* attribute, Bytes least) {
    const Bytes size{disk.number(attribute)};
    return size > least && size % least == 0_B ? size : least;
  };
  const Bytes physical = in_blocks("queue/physical_block_size", 4_KiB);
  const Bytes minimum = in_blocks("queue/minimum_io_size", physical);
  return {sector, minimum, in_blocks("queue/optimal_io_size", minimum), physical};
}

DeviceInfo describe_block_device(const std::string& path, int fd, const SysfsDevice& sysfs,
                                 const OpenOptions& options) {
  uint64_t size = 0;
  int sector = 0;
  int read_only = 0;
  if (ioctl(fd, BLKGETSIZE64, &size) != 0 || ioctl(fd, BLKSSZGET, &sector) != 0 ||
      ioctl(fd, BLKROGET, &read_only) != 0) {
    throw_errno("cannot measure " + path);
  }
  if (read_only != 0 && options.access == DeviceAccess::kExclusive) {
    throw Failure(path + " is read-only; `blockdev --setrw` may make it writable");
  }
  const Bytes sector_size{static_cast<uint64_t>(sector)};
  if (sector_size.count != kSectorSize && sector_size.count != kBlockSize) {
    throw Failure(
        fmt::format("{} has sectors of {} bytes; Tenure needs 512 or 4096", path, sector));
  }
  const BlockIdentity identity = block_identity(sysfs);
  if (!identity.follows_disk && options.access == DeviceAccess::kExclusive) {
    warn_once(path +
              " has no WWID or serial number of its own, so it is known only by its address and "
              "contents");
  }
  DeviceInfo info{.name = path,
                  .identity = identity.text,
                  .size = Bytes{size} - Bytes{size} % sector_size,
                  .sector_size = sector_size,
                  .rotational = sysfs.disk().number("queue/rotational") != 0,
                  .identity_is_hint = !identity.follows_disk,
                  .geometry = geometry_of(sysfs.disk(), sector_size),
                  .own_identity = identity.text,
                  .released_identity = identity.released,
                  .address = identity.address};
  if (sysfs.text("queue/zoned") == "host-managed") {
    // The page cache would write out of order.
    if (!set_direct(fd)) throw_errno("cannot use O_DIRECT on the zoned device " + path);
    ZonedDevice::describe(fd, sysfs, info);
  } else if (options.direct && !set_direct(fd)) {
    warn_buffered(path, "the device refuses that");
  }
  return info;
}

/// A stretch of one file or whole disk.
struct Footprint {
  std::string storage;
  Extent extent{.offset = {}, .length = {UINT64_MAX}};
};

std::optional<Footprint> footprint_of(const std::string& location) {
  if (is_remote(location)) return Footprint{.storage = location};
  struct stat status{};
  if (stat(location.c_str(), &status) != 0) return std::nullopt;
  if (!S_ISBLK(status.st_mode)) {
    return Footprint{.storage = fmt::format("{}:{}", status.st_dev, status.st_ino)};
  }
  const SysfsDevice device(status.st_rdev);
  Footprint footprint{.storage = device.disk().name()};
  if (device.extent().length > 0_B) footprint.extent = device.extent();
  if (stat(device.loop_file().value_or("").c_str(), &status) == 0) {
    footprint.storage = fmt::format("{}:{}", status.st_dev, status.st_ino);
  }
  return footprint;
}

void grow_file(const std::string& path, int fd, Bytes size) {
  struct stat status{};
  if (fstat(fd, &status) != 0) throw_errno("cannot measure " + path);
  if (!S_ISREG(status.st_mode)) throw Failure(path + " is not a regular file");
  const auto length = static_cast<off_t>(size.count);
  if (length <= status.st_size) return;
  if (fallocate(fd, 0, 0, length) != 0 && (errno != EOPNOTSUPP || ftruncate(fd, length) != 0)) {
    const Status failure =
        Status::from_errno(errno, fmt::format("cannot make {} hold {}", path, format_bytes(size)));
    // A reservation that failed part of the way has filled the filesystem.
    std::ignore = ftruncate(fd, status.st_size);
    failure.or_throw();
  }
  const std::string parent = std::filesystem::absolute(path).parent_path();
  const FileDescriptor directory(open(parent.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (fsync(fd) != 0 || (directory && fsync(directory.get()) != 0)) {
    throw_errno("cannot flush " + path);
  }
}

}  // namespace

bool is_nbd_uri(std::string_view location) {
  static constexpr std::array<std::string_view, 6> kSchemes = {
      "nbd://", "nbds://", "nbd+unix://", "nbds+unix://", "nbd+vsock://", "nbds+vsock://"};
  return std::ranges::any_of(kSchemes, [&](auto scheme) { return location.starts_with(scheme); });
}

bool is_remote(std::string_view location) {
  return is_nbd_uri(location) || is_rbd_location(location);
}

std::unique_ptr<Device> open_device(EventLoop& loop, const std::string& location,
                                    const OpenOptions& options) {
  if (is_nbd_uri(location)) return open_nbd_device(loop, location, options);
  if (is_rbd_location(location)) return std::make_unique<RbdDevice>(loop, location, options);
  Claim claim = Claim::take(location, options);
  const int fd = claim.file.get();
  struct stat status{};
  if (fstat(fd, &status) != 0) throw_errno("cannot measure " + location);
  DeviceInfo info = S_ISBLK(status.st_mode)
                        ? describe_block_device(location, fd, SysfsDevice(status.st_rdev), options)
                        : describe_file(location, fd, status, options.direct);
  options.adjust(info);
  if (info.zones) return std::make_unique<ZonedDevice>(loop, std::move(claim), std::move(info));
  if (S_ISBLK(status.st_mode) && options.direct && loop.backend() == EventLoop::Backend::kIoUring) {
    info.write_streams = static_cast<uint8_t>(std::min<uint64_t>(
        SysfsDevice(status.st_rdev).disk().number("queue/max_write_streams"), UINT8_MAX));
  }
  return std::make_unique<FileDevice>(loop, std::move(claim), std::move(info), options.keep_space);
}

bool same_device(const std::string& first, const std::string& second) {
  const std::optional<Footprint> a = footprint_of(first);
  const std::optional<Footprint> b = footprint_of(second);
  return a && b && a->storage == b->storage && a->extent.overlaps(b->extent);
}

void create_file(const std::string& path, Bytes size) {
  if (size.count > INT64_MAX) throw Failure("no file can hold " + format_bytes(size));
  FileDescriptor file(open(path.c_str(), O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, S_IRUSR | S_IWUSR));
  const bool created = static_cast<bool>(file);
  if (!created && errno == EEXIST) file.reset(open(path.c_str(), O_RDWR | O_CLOEXEC));
  if (!file) throw_errno("cannot create " + path);
  try {
    grow_file(path, file.get(), size);
  } catch (const Failure&) {
    if (created) unlink(path.c_str());
    throw;
  }
}

}  // namespace tenure
