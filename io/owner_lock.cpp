#include "io/owner_lock.h"

#include <fmt/core.h>
#include <netdb.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <chrono>
#include <cstddef>
#include <filesystem>
#include <fstream>
#include <set>
#include <string_view>
#include <thread>

#include "base/checksum.h"
#include "io/identity.h"
#include "io/nbd_uri.h"
#include "io/sysfs.h"

namespace tenure {
namespace {

std::string server_address(const NbdUri& uri, int socket) {
  if (const auto path = uri.parameters.find("socket"); path != uri.parameters.end()) {
    std::error_code missing;
    return std::filesystem::canonical(path->second, missing);
  }
  sockaddr_storage peer{};
  auto* const address = reinterpret_cast<sockaddr*>(&peer);
  socklen_t size = sizeof peer;
  std::array<char, NI_MAXHOST> host{};
  std::array<char, NI_MAXSERV> port{};
  if (getpeername(socket, address, &size) != 0 ||
      getnameinfo(address, size, host.data(), host.size(), port.data(), port.size(),
                  NI_NUMERICHOST | NI_NUMERICSERV) != 0) {
    return "";
  }
  std::string_view number = host.data();
  if (number.starts_with("::ffff:")) number.remove_prefix(7);
  return fmt::format("{} {}", number == "::1" ? "127.0.0.1" : number, port.data());
}

std::string local_storage_name(const std::string& path) {
  struct stat status{};
  if (stat(path.c_str(), &status) != 0) return "";
  if (S_ISBLK(status.st_mode)) return fmt::format("block {}", status.st_rdev);
  return S_ISREG(status.st_mode) ? fmt::format("{} {}", status.st_dev, file_identity(path)) : "";
}

/// The only file or device of the export's size that the server has open for writing. Empty if
/// there is none, or if the server is remote or another user's.
std::string storage_behind(int socket, Bytes size) {
  ucred server{};
  socklen_t length = sizeof server;
  if (getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &server, &length) != 0 || server.pid <= 0) {
    return "";
  }
  const std::filesystem::path process = fmt::format("/proc/{}", server.pid);
  std::string program;
  std::ifstream(process / "comm") >> program;
  // One cache may stand in front of another, which owns the disk itself.
  if (program.starts_with("tenure")) return "";
  std::set<std::string> found;
  std::error_code hidden;
  for (std::filesystem::directory_iterator each(process / "fd", hidden), end; each != end;
       each.increment(hidden)) {
    struct stat link{};
    struct stat target{};
    if (lstat(each->path().c_str(), &link) != 0 || (link.st_mode & S_IWUSR) == 0 ||
        stat(each->path().c_str(), &target) != 0) {
      continue;
    }
    const Bytes held = S_ISBLK(target.st_mode) ? SysfsDevice(target.st_rdev).extent().length
                                               : Bytes{static_cast<uint64_t>(target.st_size)};
    if (held == size) found.insert(local_storage_name(each->path()));
  }
  return found.size() == 1 ? *found.begin() : "";
}

}  // namespace

bool OwnerLock::take(const std::vector<std::string>& names, DeviceAccess access) {
  std::vector<FileDescriptor> taken;
  for (const std::string& name : names) {
    if (name.empty()) continue;
    sockaddr_un address{.sun_family = AF_UNIX};
    const std::string text = fmt::format("tenure-owner-{:016x}", text_hash(name, name.size()));
    std::ranges::copy(text, &address.sun_path[1]);
    const auto size = static_cast<socklen_t>(offsetof(sockaddr_un, sun_path) + 1 + text.size());
    taken.emplace_back(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
    if (bind(taken.back().get(), reinterpret_cast<sockaddr*>(&address), size) != 0 &&
        errno == EADDRINUSE) {
      return false;
    }
  }
  // Readers keep out neither one another nor a later owner.
  if (access == DeviceAccess::kExclusive) sockets_ = std::move(taken);
  return true;
}

Status OwnerLock::take_for_local(const std::string& path, DeviceAccess access) {
  if (take({local_storage_name(path)}, access)) return {};
  return {EBUSY, path + " is in use: Tenure has it open through an NBD server; stop that first"};
}

void OwnerLock::take_for_export(const std::string& uri, int socket, Bytes size,
                                const OpenOptions& options) {
  if (options.access == DeviceAccess::kShared) return;
  const NbdUri parts(uri);
  const std::string address = server_address(parts, socket);
  const std::vector<std::string> names = {
      address.empty() ? uri : fmt::format("nbd {} {}", address, parts.export_name),
      storage_behind(socket, size)};
  const auto deadline = std::chrono::steady_clock::now() + options.busy_wait;
  while (!take(names, options.access)) {
    if (std::chrono::steady_clock::now() >= deadline) {
      throw Failure(uri +
                    " is in use: Tenure has it open already, perhaps under another name; "
                    "stop that daemon first, or reach it with --control");
    }
    std::this_thread::sleep_for(std::chrono::milliseconds(5));
  }
}

}  // namespace tenure
