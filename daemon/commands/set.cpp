#include <fmt/core.h>

#include "config/values.h"
#include "daemon/commands/commands.h"
#include "daemon/commands/readable.h"
#include "daemon/commands/running_caches.h"
#include "daemon/commands/settings_flags.h"
#include "daemon/commands/volume_flags.h"
#include "daemon/control/protocol.h"

namespace tenure {
namespace {

int run_set(const Arguments& arguments) {
  const Settings settings = read_settings(arguments, {"control"});

  ControlRequest request{.kind = ControlRequest::Kind::kSet,
                         .detach = {.volume = arguments.find("--volume")},
                         .volume_settings = volume_settings_from(arguments)};
  if (arguments.parsed("--write-budget", parse_budget))
    request.budget = arguments.text("--write-budget");
  if (request.detach.volume) {
    if (request.budget)
      throw UsageError("the write budget is the whole cache's; leave out --volume");
    if (request.volume_settings.empty())
      throw UsageError("give --mode, --read-only, --min-share or --max-share");
  } else {
    request.mode = arguments.parsed("--mode", parse_mode);
    request.volume_settings.erase("mode");
    if (!request.volume_settings.empty())
      throw UsageError(fmt::format("--{} needs --volume", request.volume_settings.begin()->first));
    if (!request.mode && !request.budget) throw UsageError("give --mode, --write-budget or both");
  }
  print_document(DocumentKind::kSet, ask_daemon(control_socket(settings), request),
                 arguments.has("--json"));
  return kExitSuccess;
}

}  // namespace

Command set_command() {
  return {
      "set", "Change a running cache's mode or write budget, or one volume's settings",
      settings_flags({"control"},
                     with_volume_flags({{"--volume", "NAME", "Change only this volume"},
                                        {"--mode", "MODE",
                                         "write-through, write-back, write-around or pass-through; "
                                         "for a volume also default"},
                                        {"--write-budget", "BUDGET",
                                         "1.5dwpd, 20MiB/s, 600TB/5y, 30% or unlimited"}})),
      "Without --volume, a change applies to every volume, and lasts until the daemon stops. A\n"
      "volume's own setting outlasts restarts, until it is changed in the configuration.\n\n"
      "Examples:\n  tenure set --control /run/tenure.sock --mode write-back --write-budget 1dwpd\n"
      "  tenure set --control /run/tenure.sock --volume backup --mode write-around --max-share 10%",
      run_set};
}

}  // namespace tenure
