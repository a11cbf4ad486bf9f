#pragma once

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

// Each daemon has a control socket in one folder, whatever its --control. That is how commands find
// it. The folder is `daemons` in $TENURE_RUNTIME_DIR, else in /run/tenure for root, else in a
// folder of the user's own.

namespace tenure {

/// A path for this daemon's socket. Nothing, and a warning, if the folder cannot be used.
std::optional<std::string> claim_daemon_socket();

/// The sockets there that a process listens on.
std::vector<std::string> daemon_sockets();

/// Whether `host-is-stopping` lies beside that folder. The unit makes it at a shutdown.
bool is_host_stopping();

}  // namespace tenure
