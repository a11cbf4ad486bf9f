#include "daemon/host/state_directory.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <linux/magic.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include <array>
#include <cerrno>
#include <charconv>
#include <cstdlib>

#include "base/checksum.h"
#include "base/random.h"

namespace tenure {
namespace {

constexpr std::string_view kRecordStart = "tenure disk record 1\ncache ";

std::string record_text(const std::string& identity, const LedgerEntry& entry) {
  const std::string body =
      fmt::format("{}{:016x}\nmay-be-dirty {}\nleft-behind {}\ndisk {}\n", kRecordStart,
                  raw(entry.cache), entry.may_be_dirty, entry.missed_writes, identity);
  return fmt::format("{}crc32c {:08x}\n", body, crc32c(std::as_bytes(std::span(body))));
}

/// Takes only a text that record_text() gives, which checks the identity and the CRC too.
std::optional<LedgerEntry> parse_record(std::string_view text, const std::string& identity) {
  if (!text.starts_with(kRecordStart)) return std::nullopt;
  uint64_t id = 0;
  std::from_chars(text.data() + kRecordStart.size(), text.data() + text.size(), id, 16);
  for (const bool may_be_dirty : {false, true}) {
    for (const bool missed_writes : {false, true}) {
      const LedgerEntry entry{CacheId{id}, may_be_dirty, missed_writes};
      if (record_text(identity, entry) == text) return entry;
    }
  }
  return std::nullopt;
}

Result<std::optional<LedgerEntry>> read_record(const std::string& file,
                                               const std::string& identity) {
  const FileDescriptor fd(::open(file.c_str(), O_RDONLY | O_CLOEXEC));
  if (!fd && errno == ENOENT) return std::optional<LedgerEntry>();
  std::array<char, 4096> text{};
  const ssize_t size = fd ? ::read(fd.get(), text.data(), text.size()) : -1;
  if (size < 0) return Status::from_errno(errno, "cannot read " + file);
  const auto entry = parse_record({text.data(), static_cast<size_t>(size)}, identity);
  if (!entry) {
    return Status(
        EUCLEAN,
        fmt::format("the state file {} is damaged, so it is unknown whether the cache missed "
                    "writes; restore it, or see 'A damaged state directory' in the runbook",
                    file));
  }
  return entry;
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
  while (!text.empty()) {
    const ssize_t written = ::write(fd.get(), text.data(), text.size());
    if (written < 0) return failed();
    text.remove_prefix(static_cast<size_t>(written));
  }
  if (::fsync(fd.get()) != 0 || ::rename(draft.c_str(), file.c_str()) != 0) return failed();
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

StateDirectory::StateDirectory(EventLoop& loop, const std::filesystem::path& path)
    : loop_(loop),
      path_(std::filesystem::absolute(path.empty() ? default_state_directory() : path)) {
  Status status = create_folder_durably(path_);
  if (status.ok() && ::faccessat(AT_FDCWD, path_.c_str(), R_OK | W_OK | X_OK, AT_EACCESS) != 0) {
    status = Status::from_errno(errno, "cannot write to " + path_.string());
  }
  if (!status.ok()) throw Failure(status.message() + "; give a writable folder as --state-dir");
}

bool StateDirectory::is_volatile() const {
  struct statfs filesystem{};
  return ::statfs(path_.c_str(), &filesystem) == 0 &&
         (filesystem.f_type == TMPFS_MAGIC || filesystem.f_type == RAMFS_MAGIC);
}

std::filesystem::path StateDirectory::file_of(const std::string& disk_identity) const {
  uint64_t hash = disk_identity.size();
  for (const char letter : disk_identity) hash = mix64(hash + static_cast<unsigned char>(letter));
  return path_ / fmt::format("disk-{:016x}", hash);
}

Task<Result<std::optional<LedgerEntry>>> StateDirectory::load(std::string disk_identity) {
  auto read = [&] { return read_record(file_of(disk_identity), disk_identity); };
  co_return co_await loop_.run_blocking(read);
}

Task<Status> StateDirectory::store(std::string disk_identity, LedgerEntry entry) {
  auto write = [&] {
    return replace_record(file_of(disk_identity), record_text(disk_identity, entry));
  };
  co_return co_await loop_.run_blocking(write);
}

}  // namespace tenure
