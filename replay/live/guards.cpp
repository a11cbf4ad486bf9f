#include "replay/live/guards.h"

#include <fcntl.h>
#include <fmt/core.h>

#include <cerrno>
#include <filesystem>
#include <vector>

#include "base/log.h"
#include "base/rbd_location.h"
#include "base/text.h"
#include "ftl/check.h"
#include "ftl/format/superblock.h"
#include "io/file_descriptor.h"
#include "io/open_device.h"
#include "replay/live/cache_target.h"
#include "replay/live/pattern.h"

namespace tenure {
namespace {

[[noreturn]] void fail_on_file(const std::string& what) {
  throw Failure(Status::from_errno(errno, what).message());
}

/// A missing name there is a mistyped device, and a file would take the place of one.
bool is_under_dev(const std::string& path) {
  std::error_code ignored;
  const std::string whole =
      std::filesystem::weakly_canonical(std::filesystem::absolute(path), ignored).string();
  return whole.starts_with("/dev/") && !whole.starts_with("/dev/shm/");
}

}  // namespace

bool is_regular_file(const std::string& location) {
  std::error_code ignored;
  return !is_remote(location) && std::filesystem::is_regular_file(location, ignored);
}

bool is_scratch_file(const std::string& location) {
  if (!is_regular_file(location)) return false;
  const FileDescriptor file(::open(location.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file) fail_on_file("cannot open " + location);
  std::vector<std::byte> chunk((256_KiB).count);
  // Reading ahead would fill the page cache with holes, which then count as data.
  ::posix_fadvise(file.get(), 0, 0, POSIX_FADV_RANDOM);
  off_t at = 0;
  while ((at = ::lseek(file.get(), at, SEEK_DATA)) >= 0) {
    const off_t end = ::lseek(file.get(), at, SEEK_HOLE);
    if (end < 0) fail_on_file("cannot read " + location);
    for (ssize_t count = 0; at < end; at += count) {
      count = ::pread(file.get(), chunk.data(),
                      std::min(chunk.size(), static_cast<size_t>(end - at)), at);
      if (count <= 0) fail_on_file("cannot read " + location);
      if (!is_blank_or_pattern(std::span(chunk).first(static_cast<size_t>(count)))) return false;
    }
  }
  if (errno != ENXIO) fail_on_file("cannot read " + location);
  ::posix_fadvise(file.get(), 0, 0, POSIX_FADV_DONTNEED);
  return true;
}

void require_scratch(const std::string& location) {
  if (is_scratch_file(location)) return;
  const char* what = is_nbd_uri(location)        ? "is an NBD export"
                     : is_rbd_location(location) ? "is a Ceph image"
                     : is_regular_file(location) ? "holds data"
                                                 : "is a block device";
  throw UsageError(fmt::format(
      "{} {}, and the trace writes: that would destroy what is there. Give --overwrite to allow "
      "it, or --reads-only to leave the writes out",
      location, what));
}

void provide_sparse_file(const std::string& path, Bytes size) {
  if (is_remote(path) || is_under_dev(path)) return;
  std::error_code error;
  const bool missing = !std::filesystem::exists(std::filesystem::symlink_status(path, error));
  if (!missing && (!is_regular_file(path) || std::filesystem::file_size(path, error) != 0)) return;
  const FileDescriptor file(
      ::open(path.c_str(), O_WRONLY | O_CLOEXEC | (missing ? O_CREAT | O_EXCL : 0), 0600));
  if (!file || ::ftruncate(file.get(), static_cast<off_t>(size.count)) != 0) {
    fail_on_file("cannot create " + path);
  }
  log_info("made {} a sparse file of {}", path, format_bytes(size));
}

std::optional<CachePlan> claim_cache(Loop& loop, Device& flash, const std::string& path,
                                     bool overwrite) {
  const auto require_overwrite = [&](const std::string& because) {
    if (overwrite) return;
    throw UsageError(fmt::format(
        "{} {}, and a replay erases its cache. Give --overwrite to allow it, or name a new file",
        path, because));
  };
  if (!is_regular_file(path)) require_overwrite("is not a regular file");
  Result<Superblock> superblock = loop.run(read_superblock(flash));
  if (superblock.status().code() == ENODATA) {
    if (!overwrite && !is_scratch_file(path)) require_overwrite("holds data");
    return std::nullopt;
  }
  superblock.status().or_throw();
  if (superblock->table.members() > 1 || superblock->table.mirrored) {
    throw Failure(path +
                  " is one of several SSDs of a cache, which a replay would destroy. Use another, "
                  "or run tenure format --force on it first");
  }
  const CacheMembers members = loop.run(find_members(flash)).or_throw();
  const CheckReport report = loop.run(check_cache(loop, members, {})).or_throw();
  for (const CheckReport::Volume& volume : report.volumes) {
    if (volume.name == kReplayVolume) continue;
    if (volume.dirty > 0_B) {
      throw Failure(fmt::format(
          "{} holds the only copy of {} of the volume {}. Write it to its disk first (see tenure "
          "check --help), or use another cache",
          path, format_bytes(volume.dirty), volume.name));
    }
    require_overwrite("is the cache of the volume " + volume.name);
  }
  return members.plan;
}

}  // namespace tenure
