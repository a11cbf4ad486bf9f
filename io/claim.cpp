#include "io/claim.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/file.h>
#include <sys/stat.h>

#include <cerrno>
#include <fstream>
#include <sstream>
#include <thread>

#include "io/sysfs.h"

namespace tenure {
namespace {

constexpr Duration kClaimRetry = std::chrono::milliseconds(5);
/// On a loaded host, the kernel can take seconds to close the files of a killed process's ring.
constexpr Duration kDeadHolderWait = std::chrono::seconds(30);

Status in_use(const std::string& path, const std::string& how) {
  return {EBUSY, fmt::format("{} is in use: {}", path, how)};
}

bool try_lock(const FileDescriptor& file, bool exclusive) {
  // A filesystem without locks cannot say that the file is in use.
  return flock(file.get(), (exclusive ? LOCK_EX : LOCK_SH) | LOCK_NB) == 0 || errno != EWOULDBLOCK;
}

/// QEMU, among others, announces its use of an image with record locks, which flock does not see.
bool has_record_locks(const FileDescriptor& file) {
  struct flock whole{};
  whole.l_type = F_WRLCK;
  return fcntl(file.get(), F_OFD_GETLK, &whole) == 0 && whole.l_type != F_UNLCK;
}

/// Whether /proc/locks names a process that locked the file and has not ended.
bool has_living_holder(const FileDescriptor& file) {
  struct stat status{};
  std::ifstream locks("/proc/locks");
  if (!locks || fstat(file.get(), &status) != 0) return true;
  for (std::string line, skipped, pid, inode; std::getline(locks, line);) {
    std::istringstream(line) >> skipped >> skipped >> skipped >> skipped >> pid >> inode;
    if (!inode.ends_with(fmt::format(":{}", status.st_ino))) continue;
    if (pid == "-1" || access(("/proc/" + pid + "/root").c_str(), F_OK) == 0 || errno != ENOENT) {
      return true;
    }
  }
  return false;
}

Status guard_file(const std::string& path, DeviceAccess access, Claim& claim) {
  const bool exclusive = access == DeviceAccess::kExclusive;
  if ((exclusive && has_record_locks(claim.file)) || !try_lock(claim.file, exclusive)) {
    const Status locked = in_use(path, "another process has it locked; stop that process first");
    return has_living_holder(claim.file) ? locked : Status(EAGAIN, locked.message());
  }
  for (const SysfsDevice& loop : SysfsDevice::attached_loops()) {
    std::error_code unreachable;
    if (!std::filesystem::equivalent(loop.loop_file().value_or(""), path, unreachable)) continue;
    const std::string node = "/dev/" + loop.name();
    FileDescriptor held(open(node.c_str(), O_RDONLY | O_EXCL | O_CLOEXEC));
    if (!held && errno == EBUSY) {
      return in_use(path, fmt::format("it backs {}, which is mounted or held", node));
    }
    claim.loops.push_back(std::move(held));
  }
  return {};
}

Status guard_loop_file(const std::string& path, dev_t number, Claim& claim) {
  const std::optional<std::string> file = SysfsDevice(number).loop_file();
  if (!file) return {};
  claim.loop_file.reset(open(file->c_str(), O_RDONLY | O_CLOEXEC));
  // Shared, because several partitions of one file may be in use at once.
  if (claim.loop_file && !try_lock(claim.loop_file, false)) {
    return in_use(path, fmt::format("another process has its file {} locked", *file));
  }
  return {};
}

Status try_claim(const std::string& path, DeviceAccess access, Claim& claim) {
  struct stat status{};
  if (stat(path.c_str(), &status) != 0) return Status::from_errno(errno, "cannot open " + path);
  const bool is_block = S_ISBLK(status.st_mode);
  if (!is_block && !S_ISREG(status.st_mode)) {
    return {EINVAL, path + " is neither a regular file nor a block device"};
  }
  int flags = O_CLOEXEC | (access == DeviceAccess::kReadOnly ? O_RDONLY : O_RDWR);
  // Block devices get no flock: udev would put off their events for as long as it is held.
  if (is_block && access != DeviceAccess::kShared) flags |= O_EXCL;
  claim.file.reset(open(path.c_str(), flags));
  if (!claim.file) {
    if (errno != EBUSY) return Status::from_errno(errno, "cannot open " + path);
    return in_use(path,
                  "it or a partition of it is mounted, part of another device, or held by "
                  "another process; release it first");
  }
  if (access == DeviceAccess::kShared) return {};
  const Status guarded =
      is_block ? guard_loop_file(path, status.st_rdev, claim) : guard_file(path, access, claim);
  return guarded.ok() ? claim.owner.take_for_local(path, access) : guarded;
}

}  // namespace

Claim Claim::take(const std::string& path, const OpenOptions& options) {
  const auto start = std::chrono::steady_clock::now();
  for (;; std::this_thread::sleep_for(kClaimRetry)) {
    Claim claim;
    const Status status = try_claim(path, options.access, claim);
    if (status.ok()) return claim;
    const Duration waited = std::chrono::steady_clock::now() - start;
    const bool may_clear = (status.code() == EBUSY && waited < options.busy_wait) ||
                           (status.code() == EAGAIN && waited < kDeadHolderWait);
    if (!may_clear) status.or_throw();
  }
}

}  // namespace tenure
