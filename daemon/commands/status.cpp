#include "daemon/commands/commands.h"
#include "daemon/commands/readable.h"
#include "daemon/commands/running_caches.h"
#include "daemon/commands/settings_flags.h"
#include "daemon/control/protocol.h"

namespace tenure {
namespace {

int run_status(const Arguments& arguments) {
  const Settings settings = read_settings(arguments, {"control"});

  const ControlRequest request{.kind = ControlRequest::Kind::kStatus};
  print_document(DocumentKind::kStatus, ask_daemon(control_socket(settings), request),
                 arguments.has("--json"));
  return kExitSuccess;
}

}  // namespace

Command status_command() {
  return {"status", "Show a running cache's state, disk time saved, hits and wear",
          settings_flags({"control"}, {json_flag()}),
          "Example:\n  tenure status --control /run/tenure.sock", run_status};
}

}  // namespace tenure
