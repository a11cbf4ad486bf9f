#include "daemon/commands/running_caches.h"

#include <fmt/format.h>

#include <algorithm>

#include "daemon/control/protocol.h"
#include "daemon/host/run_directory.h"
#include "io/open_device.h"

namespace tenure {
namespace {

/// `silence` is set to the reason if the daemon does not say.
bool has_ssd(const std::string& socket, const std::string& path, std::string& silence) {
  try {
    const nlohmann::ordered_json status = status_of(socket);
    const std::filesystem::path folder = fmt::format("/proc/{}/cwd", status.at("pid").get<int>());
    return std::ranges::any_of(status.at("ssds"), [&](const nlohmann::ordered_json& ssd) {
      const std::string its = ssd.at("path");
      return its == path || same_device(folder / its, path);
    });
  } catch (const Failure& failure) {
    silence = failure.what();
    return false;
  }
}

}  // namespace

nlohmann::ordered_json status_of(const std::string& socket) {
  auto status =
      nlohmann::ordered_json::parse(ask_daemon(socket, {.kind = ControlRequest::Kind::kStatus}));
  if (status.contains("error")) throw Failure(status.at("error").get<std::string>());
  return status;
}

std::string control_socket(const Settings& settings) {
  if (!settings.control.empty()) return settings.control;
  std::vector<std::string> sockets = daemon_sockets();
  std::string silence;
  if (!settings.caches.empty()) {
    std::erase_if(sockets, [&](const std::string& each) {
      return !has_ssd(each, settings.caches.front(), silence);
    });
  }
  if (sockets.size() == 1) return sockets.front();
  if (sockets.empty() && !silence.empty()) throw Failure(silence);
  if (sockets.empty()) {
    throw UsageError(
        fmt::format("--control is required, as this user runs no {}",
                    settings.caches.empty() ? "cache" : "daemon for " + settings.caches.front()));
  }
  throw UsageError(fmt::format(
      "--control is required, as {} caches are running; 'tenure list' shows their sockets",
      sockets.size()));
}

void find_daemon_unless_named(Settings& settings) {
  if (settings.caches.empty() && settings.backings.empty() && !daemon_sockets().empty())
    settings.control = control_socket(settings);
}

}  // namespace tenure
