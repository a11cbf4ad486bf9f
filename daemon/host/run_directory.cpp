#include "daemon/host/run_directory.h"

#include <fmt/core.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstdlib>
#include <random>

#include "base/log.h"
#include "daemon/host/listener.h"

namespace tenure {
namespace {

std::filesystem::path daemons_folder() {
  const char* const chosen = secure_getenv("TENURE_RUNTIME_DIR");
  const char* const users = secure_getenv("XDG_RUNTIME_DIR");
  std::filesystem::path top = fmt::format("/tmp/tenure-{}", ::geteuid());
  if (users != nullptr && *users == '/') top = std::filesystem::path(users) / "tenure";
  if (::geteuid() == 0) top = "/run/tenure";
  if (chosen != nullptr && *chosen == '/') top = chosen;
  return top / "daemons";
}

/// Nobody else may be able to put a socket there.
bool is_private(const std::filesystem::path& folder) {
  return std::ranges::all_of(std::vector{folder.parent_path(), folder}, [](const auto& path) {
    struct stat status{};
    return ::lstat(path.c_str(), &status) == 0 && S_ISDIR(status.st_mode) &&
           status.st_uid == ::geteuid() && (status.st_mode & (S_IWGRP | S_IWOTH)) == 0;
  });
}

bool fits_socket(const std::filesystem::path& path) {
  return path.native().size() < sizeof(sockaddr_un::sun_path);
}

/// A young one may be about to listen.
void remove_dead_sockets(const std::filesystem::path& folder) {
  const auto old = std::filesystem::file_time_type::clock::now() - std::chrono::minutes(1);
  std::error_code ignored;
  for (const auto& entry : std::filesystem::directory_iterator(folder, ignored)) {
    if (entry.is_socket(ignored) && entry.last_write_time(ignored) < old && fits_socket(entry) &&
        connect_unix(entry.path()).status().code() == ECONNREFUSED) {
      std::filesystem::remove(entry, ignored);
    }
  }
}

}  // namespace

std::optional<std::string> claim_daemon_socket() {
  const std::filesystem::path folder = daemons_folder();
  ::mkdir(folder.parent_path().c_str(), 0755);
  ::mkdir(folder.c_str(), 0700);
  // Daemons in different containers can have one process id.
  const std::filesystem::path socket =
      folder / fmt::format("{}-{:08x}.sock", ::getpid(), std::random_device()());
  if (!is_private(folder) || ::access(folder.c_str(), W_OK) != 0 || !fits_socket(socket)) {
    log_warning(
        "cannot put a socket in {}, so commands need --control and 'tenure list' misses this "
        "cache; set TENURE_RUNTIME_DIR to a short path that only this user can write",
        folder.string());
    return std::nullopt;
  }
  remove_dead_sockets(folder);
  return socket.string();
}

std::vector<std::string> daemon_sockets() {
  std::vector<std::string> sockets;
  const std::filesystem::path folder = daemons_folder();
  if (!is_private(folder)) return sockets;
  std::error_code none;
  for (const auto& entry : std::filesystem::directory_iterator(folder, none)) {
    if (fits_socket(entry) && connect_unix(entry.path()).ok()) sockets.push_back(entry.path());
  }
  std::ranges::sort(sockets);
  return sockets;
}

bool is_host_stopping() {
  std::error_code ignored;
  return std::filesystem::exists(daemons_folder().parent_path() / "host-is-stopping", ignored);
}

}  // namespace tenure
