#include "daemon/commands/output_file.h"

#include <fmt/core.h>
#include <unistd.h>

#include <cerrno>
#include <filesystem>

#include "daemon/host/state_directory.h"
#include "ftl/format/superblock.h"
#include "io/file_device.h"
#include "io/identity.h"

namespace tenure {
namespace {

bool is_disk_on_record(EventLoop& loop, const std::string& path, const std::string& state_dir) {
  try {
    StateDirectory state(loop, state_dir, StateDirectory::Use::kOnlyRead);
    Result<std::optional<LedgerEntry>> entry = loop.run(state.load(file_identity(path)));
    return entry.ok() ? *entry && !(*entry)->is_parted() : entry.status().code() == EUCLEAN;
  } catch (const Failure&) {
    return false;  // This user has no state directory.
  }
}

/// Empty if a regular file is nobody's storage.
std::string use_as_storage(const std::string& path, const std::string& state_dir) {
  const std::unique_ptr<EventLoop> loop = EventLoop::create(EventLoop::Backend::kEpoll);
  Claim claim;
  try {
    claim = Claim::take(path, {.busy_wait = Duration::zero()});
  } catch (const Failure&) {
    return "is in use, perhaps as the disk or the SSD of a running cache";
  }
  const Bytes size{std::filesystem::file_size(path)};
  FileDevice file(*loop, std::move(claim), {.name = path, .size = size - size % 512_B});
  if (loop->run(read_superblock(file)).status().code() != ENODATA) return "holds a Tenure cache";
  return is_disk_on_record(*loop, path, state_dir) ? "is a backing disk of a cache" : "";
}

}  // namespace

void refuse_storage_as_output(const std::string& path, std::string_view flag,
                              const std::string& state_dir) {
  std::error_code none;
  if (std::filesystem::is_block_file(path, none))
    throw Failure(fmt::format("{} is a block device; give a file as {}", path, flag));
  if (!std::filesystem::is_regular_file(path, none) || std::filesystem::is_empty(path, none))
    return;
  if (::access(path.c_str(), R_OK | W_OK) != 0)
    Status::from_errno(errno, "cannot replace " + path).or_throw();
  const std::string use = use_as_storage(path, state_dir);
  if (!use.empty()) throw Failure(fmt::format("{} {}; give another file as {}", path, use, flag));
}

}  // namespace tenure
