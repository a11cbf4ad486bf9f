#include "io/file_device.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/vfs.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>

#include "base/log.h"
#include "io/allocation.h"
#include "io/device_support.h"
#include "io/write_mark.h"

namespace tenure {
namespace {

constexpr size_t kLargestTransfer = (1_GiB).count;
constexpr uint32_t kMostThreads = 8;  // Of the loop's pool, which all devices share.
constexpr Bytes kAmpleSpace = 256_MiB;
constexpr size_t kMostSeeks = 128;  // For one question about holes.
constexpr int kPunchHole = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE;
constexpr int kZeroRange = FALLOC_FL_ZERO_RANGE | FALLOC_FL_KEEP_SIZE;

bool means_unsupported(int error) {
  return error == EOPNOTSUPP || error == ENOTTY || error == ENOSYS || error == EINVAL;
}

}  // namespace

FileDevice::FileDevice(EventLoop& loop, Claim claim, DeviceInfo info, bool keep_space)
    : home_(loop),
      claim_(std::move(claim)),
      info_(std::move(info)),
      keep_space_(keep_space),
      thread_freed_(loop) {
  struct stat status{};
  is_block_ = fstat(fd(), &status) == 0 && S_ISBLK(status.st_mode);
  struct statfs filesystem{};
  is_in_memory_ = !is_block_ && fstatfs(fd(), &filesystem) == 0 && filesystem.f_type == TMPFS_MAGIC;
}

Result<Bytes> FileDevice::remeasure() {
  const off_t end = lseek(fd(), 0, SEEK_END);
  if (end < 0) return Status::from_errno(errno, "cannot measure " + info_.name);
  Bytes size{static_cast<uint64_t>(end)};
  size = size - size % info_.sector_size;
  info_.size = std::max(info_.size, size);
  return size;
}

Task<Status> FileDevice::read(Offset offset, std::span<std::byte> data) {
  return transfer(
      {Syscall::Kind::kRead, fd(), data.data(), data.size(), offset.value, 0, is_in_memory_});
}

Task<Status> FileDevice::write(Offset offset, std::span<const std::byte> data) {
  // NOLINTNEXTLINE(cppcoreguidelines-pro-type-const-cast): the kernel only reads it.
  auto* const bytes = const_cast<std::byte*>(data.data());
  return transfer({Syscall::Kind::kWrite, fd(), bytes, data.size(), offset.value});
}

Task<Status> FileDevice::append(Offset offset, std::span<const std::byte> data, uint8_t placement) {
  if (info_.write_streams == 0 || !takes_streams_) return write(offset, data);
  // NOLINTNEXTLINE(cppcoreguidelines-pro-type-const-cast): the kernel only reads it.
  auto* const bytes = const_cast<std::byte*>(data.data());
  const auto stream = static_cast<uint8_t>(1 + placement % info_.write_streams);
  return transfer({Syscall::Kind::kWrite, fd(), bytes, data.size(), offset.value, stream});
}

Task<Status> FileDevice::transfer(Syscall call) {
  const char* const verb = call.kind == Syscall::Kind::kRead ? "read" : "write";
  const Extent extent{.offset = {call.argument}, .length = {call.size}};
  if (!within(*this, extent)) co_return device_error(EINVAL, verb, *this, extent);
  for (size_t left = call.size; left > 0;) {
    call.size = std::min(left, kLargestTransfer);
    const int result = co_await loop().call(call);
    if (result == -EINTR || result == -EAGAIN) continue;
    if (call.write_stream != 0 && result < 0 && means_unsupported(-result)) {
      if (takes_streams_.exchange(false))
        log_warning("{} refuses write streams, so it is written without placement", info_.name);
      call.write_stream = 0;
      continue;
    }
    // Nothing transferred means that somebody has cut the file short.
    if (result <= 0) co_return device_error(result == 0 ? EIO : -result, verb, *this, extent);
    call.data = static_cast<std::byte*>(call.data) + result;
    call.argument += static_cast<size_t>(result);
    left -= static_cast<size_t>(result);
  }
  co_return Status();
}

Task<Status> FileDevice::flush() {
  const Syscall call{.kind = Syscall::Kind::kSync, .fd = fd()};
  const int result = co_await loop().call(call);
  co_return result < 0 ? Status::from_errno(-result, "cannot flush " + info_.name) : Status();
}

template <typename Work>
Task<int> FileDevice::on_thread(Work work) {
  while (threads_in_use_ == kMostThreads) co_await thread_freed_.wait();
  ++threads_in_use_;
  const int error = co_await home_.run_blocking(work);
  --threads_in_use_;
  thread_freed_.notify_one();
  co_return error;
}

int FileDevice::allocate(int mode, Extent extent) const {
  const int result = fallocate(fd(), mode, static_cast<off_t>(extent.offset.value),
                               static_cast<off_t>(extent.length.count));
  return result == 0 ? 0 : errno;
}

int FileDevice::discard_now(Extent extent) const {
  if (is_block_) {
    std::array<uint64_t, 2> range = {extent.offset.value, extent.length.count};
    return ioctl(fd(), BLKDISCARD, range.data()) == 0 ? 0 : errno;
  }
  if (!keep_space_) return allocate(kPunchHole, extent);
  // Only a hole lets the filesystem pass a TRIM on. Make one only if it is sure to be filled again.
  struct statvfs space{};
  if (fstatvfs(fd(), &space) != 0 ||
      Bytes{space.f_bavail * space.f_frsize} < kAmpleSpace + extent.length * kMostThreads) {
    return 0;
  }
  const int error = allocate(kPunchHole, extent);
  return error != 0 ? error : allocate(FALLOC_FL_KEEP_SIZE, extent);
}

Task<Status> FileDevice::discard(Extent extent) {
  if (!within(*this, extent)) co_return device_error(EINVAL, "discard", *this, extent);
  // Memory has no flash to be told, and the hole would only be filled again.
  if (!can_discard_ || extent.length == 0_B || (is_in_memory_ && keep_space_)) co_return Status();
  auto work = [this, extent] { return discard_now(extent); };
  const int error = co_await on_thread(work);
  if (error == EOPNOTSUPP) can_discard_ = false;
  // A full filesystem may lack the room to split an extent, and this was only a hint.
  if (error == 0 || error == ENOSPC || means_unsupported(error)) co_return Status();
  co_return device_error(error, "discard", *this, extent);
}

Task<Status> FileDevice::write_zeroes(Extent extent, bool may_unmap) {
  if (!within(*this, extent)) co_return device_error(EINVAL, "zero", *this, extent);
  auto work = [this, extent, may_unmap] {
    const int error = may_unmap ? allocate(kPunchHole, extent) : EOPNOTSUPP;
    return means_unsupported(error) ? allocate(kZeroRange, extent) : error;
  };
  const int error = co_await on_thread(work);
  if (means_unsupported(error)) co_return co_await write_zero_bytes(*this, extent);
  co_return error == 0 ? Status() : device_error(error, "zero", *this, extent);
}

int FileDevice::find_holes(Extent extent, AllocationMap& map) const {
  Offset at = extent.offset;
  for (size_t seeks = 0; at < extent.end() && seeks < kMostSeeks; ++seeks) {
    const bool in_hole = seeks % 2 == 0;
    off_t found = lseek(fd(), static_cast<off_t>(at.value), in_hole ? SEEK_DATA : SEEK_HOLE);
    // No more data. What somebody has cut off the file does not read as zeroes, so it is no hole.
    if (found < 0 && errno == ENXIO && in_hole) found = lseek(fd(), 0, SEEK_END);
    if (found < 0) return errno;
    const Offset end = std::clamp(Offset{static_cast<uint64_t>(found)}, at, extent.end());
    append_run(map, {end - at, in_hole, in_hole});
    at = end;
  }
  return 0;
}

Task<Result<AllocationMap>> FileDevice::allocation(Extent extent) {
  if (!within(*this, extent)) co_return device_error(EINVAL, "map", *this, extent);
  AllocationMap map;
  auto work = [this, extent, &map] { return find_holes(extent, map); };
  // What was found before a failure holds, and to call the rest data is always right.
  if (!is_block_) co_await on_thread(work);
  if (map.empty()) append_run(map, {extent.length});
  co_return in_units(map, info_.sector_size, extent.length);
}

uint64_t FileDevice::change_stamp() const {
  return file_write_mark(is_block_ ? claim_.loop_file.get() : fd()).value_or(WriteMark()).writes;
}

Task<std::optional<WriteMark>> FileDevice::write_mark() {
  auto take = [this] {
    if (claim_.loop_file) return file_write_mark(claim_.loop_file.get());
    return is_block_ ? block_write_mark(fd()) : file_write_mark(fd());
  };
  co_return co_await home_.run_blocking(take);
}

}  // namespace tenure
