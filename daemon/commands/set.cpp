#include "config/values.h"
#include "daemon/commands/commands.h"
#include "daemon/commands/readable.h"
#include "daemon/commands/running_caches.h"
#include "daemon/commands/settings_flags.h"
#include "daemon/control/protocol.h"

namespace tenure {
namespace {

int run_set(const Arguments& arguments) {
  const Settings settings = read_settings(arguments, {"control"});

  ControlRequest request{.kind = ControlRequest::Kind::kSet,
                         .mode = arguments.parsed("--mode", parse_mode)};
  if (arguments.parsed("--write-budget", parse_budget))
    request.budget = arguments.text("--write-budget");
  if (!request.mode && !request.budget) throw UsageError("give --mode, --write-budget or both");
  print_document(DocumentKind::kSet, ask_daemon(control_socket(settings), request),
                 arguments.has("--json"));
  return kExitSuccess;
}

}  // namespace

Command set_command() {
  return {
      "set", "Change a running cache's mode or write budget",
      settings_flags({"control"},
                     {{"--mode", "MODE", "write-through, write-back, write-around or pass-through"},
                      {"--write-budget", "BUDGET", "1.5dwpd, 20MiB/s, 600TB/5y, 30% or unlimited"},
                      json_flag()}),
      "The change lasts until the daemon stops. To keep it, edit the configuration file too.\n\n"
      "Example:\n  tenure set --control /run/tenure.sock --mode write-back --write-budget 1dwpd",
      run_set};
}

}  // namespace tenure
