#include "daemon/front_ends/ublk/host_state.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <linux/fs.h>
#include <sys/ioctl.h>

#include <algorithm>
#include <cerrno>
#include <fstream>
#include <thread>

namespace tenure::ublk {
namespace {

namespace fs = std::filesystem;

constexpr const char* kLinkFolder = "/dev/tenure";
// The kernel may notice a server's end only when a request times out, after 30 seconds.
constexpr Duration kServerEndTimeout = std::chrono::seconds(45);
constexpr Duration kServerEndPause = std::chrono::milliseconds(20);

}  // namespace

// FNV-1a. Devices outlive upgrades, so this must never change.
uint64_t disk_token(const std::string& identity) {
  uint64_t hash = 0xcbf29ce484222325;
  for (const char letter : "tenure:" + identity) {
    hash = (hash ^ static_cast<unsigned char>(letter)) * 0x100000001b3;
  }
  return hash;
}

Result<std::optional<ublksrv_ctrl_dev_info>> find_left_device(const Control& control,
                                                              uint64_t token) {
  using Found = std::optional<ublksrv_ctrl_dev_info>;
  const auto deadline = std::chrono::steady_clock::now() + kServerEndTimeout;
  for (;; std::this_thread::sleep_for(kServerEndPause)) {
    const std::vector<ublksrv_ctrl_dev_info> devices = control.list();
    const auto found = std::ranges::find(devices, token, &ublksrv_ctrl_dev_info::ublksrv_flags);
    if (found == devices.end()) return Found();
    if (found->state != UBLK_S_DEV_LIVE) return Found(*found);
    if (std::chrono::steady_clock::now() >= deadline) {
      return Status(EBUSY, fmt::format("process {} already serves this disk as {}; stop it first",
                                       found->ublksrv_pid, block_path(DeviceId{found->dev_id})));
    }
  }
}

bool is_held(DeviceId id) {
  const FileDescriptor device(open(block_path(id).c_str(), O_RDONLY | O_EXCL | O_CLOEXEC));
  // Where the device cannot be opened at all, keeping it is the choice that loses nothing.
  if (!device) return true;
  fsync(device.get());
  return false;
}

Status set_read_only(DeviceId id, bool read_only) {
  const FileDescriptor device(open(block_path(id).c_str(), O_RDONLY | O_CLOEXEC));
  int flag = read_only ? 1 : 0;
  if (!device || ioctl(device.get(), BLKROSET, &flag) != 0 ||
      ioctl(device.get(), BLKROGET, &flag) != 0)
    return Status::from_errno(errno, "cannot change " + block_path(id));
  return (flag != 0) == read_only ? Status() : Status(EROFS, block_path(id) + " stays read-only");
}

fs::path link_path(const std::string& volume) { return fs::path(kLinkFolder) / volume; }

Status link_device(const std::string& volume, DeviceId id) {
  const fs::path link = link_path(volume);
  const fs::path target = block_path(id);
  std::error_code error;
  const fs::path present = fs::read_symlink(link, error);
  if (present == target) return {};
  if (fs::exists(link, error)) {
    return {EEXIST, fmt::format("{} is taken{}; give this volume another name, as NAME=PATH",
                                link.string(), present.empty() ? "" : " by " + present.string())};
  }
  fs::remove(link, error);
  fs::create_directories(link.parent_path(), error);
  if (!error) fs::create_symlink(target, link, error);
  return error ? Status::from_errno(error.value(), "cannot create " + link.string()) : Status();
}

void unlink_device(DeviceId id) {
  std::error_code ignored;
  for (const fs::directory_entry& entry : fs::directory_iterator(kLinkFolder, ignored)) {
    if (fs::read_symlink(entry, ignored) == block_path(id)) fs::remove(entry, ignored);
  }
}

TakeOverPermit::TakeOverPermit(const fs::path& state_dir, uint64_t token, std::string cache)
    : path_(state_dir / fmt::format("ublk-{:016x}", token)), cache_(std::move(cache)) {}

bool TakeOverPermit::granted() const {
  std::ifstream file(path_);
  for (std::string line; std::getline(file, line);) {
    if (line == cache_) return true;
  }
  return false;
}

Status TakeOverPermit::extend_to(const std::string& cache) const {
  if (cache == cache_ || !granted()) return {};
  std::ofstream file(path_, std::ios::app);
  file << cache << '\n' << std::flush;
  return file ? Status() : Status::from_errno(errno, "cannot write " + path_.string());
}

Status TakeOverPermit::grant() const {
  if (granted()) return {};
  std::ofstream file(path_);
  file << cache_ << '\n' << std::flush;
  return file ? Status() : Status::from_errno(errno, "cannot write " + path_.string());
}

Status TakeOverPermit::revoke() const {
  if (unlink(path_.c_str()) == 0 || errno == ENOENT) return {};
  return Status::from_errno(errno, "cannot remove " + path_.string());
}

}  // namespace tenure::ublk
