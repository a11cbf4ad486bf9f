#include "daemon/host/state_directory.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include <atomic>
#include <cerrno>
#include <condition_variable>
#include <cstdlib>
#include <mutex>
#include <thread>

#include "base/log.h"

namespace tenure {
namespace {

Result<std::optional<std::string>> read_record(const std::string& file) {
  const FileDescriptor fd(::open(file.c_str(), O_RDONLY | O_CLOEXEC));
  if (!fd && errno == ENOENT) return std::optional<std::string>();
  // What a killed process wrote may be readable without being durable.
  if (fd) ::fdatasync(fd.get());
  std::string text((16_KiB).count, '\0');
  const ssize_t size = fd ? ::read(fd.get(), text.data(), text.size()) : -1;
  if (size < 0) return Status::from_errno(errno, "cannot read " + file);
  text.resize(static_cast<size_t>(size));
  return std::optional(text);
}

bool write_durably(const FileDescriptor& fd, size_t offset, std::string_view text) {
  while (!text.empty()) {
    const ssize_t written =
        ::pwrite(fd.get(), text.data(), text.size(), static_cast<off_t>(offset));
    if (written < 0) return false;
    text.remove_prefix(static_cast<size_t>(written));
    offset += static_cast<size_t>(written);
  }
  return ::fdatasync(fd.get()) == 0;
}

/// Asks Btrfs to overwrite an empty file's future blocks in place, which needs no free space.
void avoid_copy_on_write(const FileDescriptor& fd) {
  int flags = 0;
  if (::ioctl(fd.get(), FS_IOC_GETFLAGS, &flags) != 0) return;
  flags |= FS_NOCOW_FL;
  ::ioctl(fd.get(), FS_IOC_SETFLAGS, &flags);
}

Status sync_folder(const std::filesystem::path& folder) {
  const FileDescriptor fd(::open(folder.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (fd && ::fsync(fd.get()) == 0) return {};
  return Status::from_errno(errno, "cannot sync " + folder.string());
}

Status replace_record(const std::filesystem::path& file, std::string_view text) {
  const std::string draft = file.string() + ".new";
  const auto failed = [&] {
    const Status error = Status::from_errno(errno, "cannot write " + file.string());
    ::unlink(draft.c_str());
    return error;
  };
  const FileDescriptor fd(
      ::open(draft.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC | O_NOFOLLOW, 0600));
  if (!fd) return failed();
  avoid_copy_on_write(fd);
  if (!write_durably(fd, 0, text) || ::rename(draft.c_str(), file.c_str()) != 0) return failed();
  return sync_folder(file.parent_path());
}

Status create_folder_durably(const std::filesystem::path& folder) {
  std::error_code ignored;
  if (std::filesystem::is_directory(folder, ignored)) return {};
  if (Status parent = create_folder_durably(folder.parent_path()); !parent.ok()) return parent;
  if (::mkdir(folder.c_str(), 0700) != 0 && !std::filesystem::is_directory(folder, ignored)) {
    return Status::from_errno(errno == EEXIST ? ENOTDIR : errno,
                              "cannot create " + folder.string());
  }
  return sync_folder(folder.parent_path());
}

std::string environment_variable(const char* name) {
  const char* value = std::getenv(name);
  return value == nullptr ? "" : value;
}

std::filesystem::path default_state_directory() {
  const std::string from_systemd = environment_variable("STATE_DIRECTORY");
  if (!from_systemd.empty()) return from_systemd.substr(0, from_systemd.find(':'));
  if (::geteuid() == 0) return "/var/lib/tenure";
  const std::filesystem::path state_home = environment_variable("XDG_STATE_HOME");
  if (state_home.is_absolute()) return state_home / "tenure";
  const std::filesystem::path home = environment_variable("HOME");
  if (home.empty())
    throw Failure("HOME is not set, so there is no default state directory; give --state-dir");
  return home / ".local/state/tenure";
}

}  // namespace

/// A file that takes notes, and the thread that flushes them. No request waits for that flush.
struct StateDirectory::OpenRecord {
  explicit OpenRecord(FileDescriptor opened)
      : file(std::move(opened)), flusher([this](const std::stop_token& stop) { run(stop); }) {}

  void run(const std::stop_token& stop) {
    std::mutex mutex;
    std::condition_variable_any never_notified;
    for (std::unique_lock lock(mutex); !stop.stop_requested();) {
      never_notified.wait_for(lock, stop, std::chrono::seconds(1), [] { return false; });
      if (unflushed.exchange(false)) ::fdatasync(file.get());
    }
  }

  FileDescriptor file;
  std::atomic<bool> unflushed = false;
  bool failing = false;
  std::jthread flusher;
};

StateDirectory::StateDirectory(EventLoop& loop, const std::filesystem::path& path, Use use)
    : loop_(loop), path_(locate(path)) {
  if (use == Use::kOnlyRead) return;
  Status status = create_folder_durably(path_);
  if (status.ok() && ::faccessat(AT_FDCWD, path_.c_str(), R_OK | W_OK | X_OK, AT_EACCESS) != 0) {
    status = Status::from_errno(errno, "cannot write to " + path_.string());
  }
  if (!status.ok()) throw Failure(status.message() + "; give a writable folder as --state-dir");
}

StateDirectory::~StateDirectory() = default;

std::filesystem::path StateDirectory::locate(const std::filesystem::path& path) {
  return std::filesystem::absolute(path.empty() ? default_state_directory() : path);
}

Status StateDirectory::replace_file(const std::filesystem::path& file, std::string_view text) {
  return replace_record(file, text);
}

bool StateDirectory::is_volatile() const {
  struct statfs filesystem{};
  return ::statfs(path_.c_str(), &filesystem) == 0 &&
         (filesystem.f_type == TMPFS_MAGIC || filesystem.f_type == RAMFS_MAGIC);
}

std::string StateDirectory::describe(const std::string& name) const { return path_ / name; }

Task<Result<std::optional<std::string>>> StateDirectory::read_file(std::string name) {
  auto read = [&] { return read_record(path_ / name); };
  co_return co_await watch_.watch(loop_.run_blocking(read));
}

Task<Status> StateDirectory::create_file(std::string name, std::string text) {
  auto create = [&] { return replace_record(path_ / name, text); };
  TENURE_CO_TRY(watch_.watch(loop_.run_blocking(create)));
  co_await open_for_notes(name);
  co_return Status();
}

Task<Status> StateDirectory::put_file(std::string name, std::string text) {
  auto put = [&] {
    if (!text.empty()) return replace_record(path_ / name, text);
    if (::unlink((path_ / name).c_str()) == 0) return sync_folder(path_);
    return errno == ENOENT ? Status()
                           : Status::from_errno(errno, "cannot remove " + describe(name));
  };
  co_return co_await watch_.watch(loop_.run_blocking(put));
}

Task<Status> StateDirectory::overwrite(std::string name, size_t offset, std::string text) {
  auto write = [&] {
    const FileDescriptor fd(::open((path_ / name).c_str(), O_WRONLY | O_CLOEXEC | O_NOFOLLOW));
    if (fd && write_durably(fd, offset, text)) return Status();
    return Status::from_errno(errno, "cannot write " + describe(name));
  };
  TENURE_CO_TRY(watch_.watch(loop_.run_blocking(write)));
  if (!open_.contains(name)) co_await open_for_notes(name);
  co_return Status();
}

Task<> StateDirectory::open_for_notes(std::string name) {
  auto open = [&] {
    return FileDescriptor(::open((path_ / name).c_str(), O_WRONLY | O_CLOEXEC | O_NOFOLLOW));
  };
  FileDescriptor file = co_await watch_.watch(loop_.run_blocking(open));
  if (file) open_[name] = std::make_shared<OpenRecord>(std::move(file));
}

Task<> StateDirectory::jot(const std::string& name, size_t offset, std::string_view text) {
  const auto found = open_.find(name);
  if (found == open_.end()) co_return;
  const std::shared_ptr<OpenRecord> record = found->second;
  // NOLINTNEXTLINE(cppcoreguidelines-pro-type-const-cast): the kernel only reads it.
  auto* const bytes = const_cast<char*>(text.data());
  const Syscall write{Syscall::Kind::kWrite, record->file.get(), bytes, text.size(), offset};
  const int result = co_await watch_.watch(loop_.call(write));
  record->unflushed = true;
  if (!std::exchange(record->failing, result < 0) && result < 0) {
    log_warning("{}; until that works again, a recent copy of the cache could pass for the newest",
                Status::from_errno(-result, "cannot write " + describe(name)).message());
  }
}

}  // namespace tenure
