#pragma once

#include <nlohmann/json.hpp>
#include <string>

#include "config/settings.h"

namespace tenure {

/// The socket that the settings name. Without one, that of the daemon which has their cache, or if
/// they name none of the only daemon. Throws UsageError unless exactly one fits, or Failure if a
/// daemon that might fit does not answer.
std::string control_socket(const Settings& settings);

/// For commands that also work on a stopped cache: if the settings name neither a daemon nor a
/// device, and a daemon runs, sets `control` by control_socket().
void find_daemon_unless_named(Settings& settings);

/// The document of `status`. Throws Failure, also for an error in it.
nlohmann::ordered_json status_of(const std::string& socket);

}  // namespace tenure
