#include "daemon/commands/commands.h"
#include "daemon/commands/readable.h"
#include "daemon/commands/running_caches.h"
#include "daemon/commands/settings_flags.h"
#include "daemon/control/protocol.h"

namespace tenure {
namespace {

int run_grow(const Arguments& arguments) {
  const Settings settings = read_settings(arguments, {"control"});
  const ControlRequest request{.kind = ControlRequest::Kind::kGrow,
                               .detach = {.volume = arguments.find("--volume")},
                               .recreate = arguments.has("--recreate")};
  print_document(DocumentKind::kGrow, ask_daemon(control_socket(settings), request),
                 arguments.has("--json"));
  return kExitSuccess;
}

}  // namespace

Command grow_command() {
  return {
      "grow", "Have a running cache's volumes follow disks that have grown",
      settings_flags(
          {"control"},
          {{"--volume", "NAME", "Grow only this volume (default: all)"},
           {"--recreate", "", "Replace an unmounted block device that the kernel cannot resize"},
           json_flag()}),
      "Grow the disk first. The command says when clients will see the new size. With --recreate,\n"
      "a program that still has the old block device open gets errors.\n\n"
      "Example:\n  tenure grow --control /run/tenure.sock --volume data",
      run_grow};
}

}  // namespace tenure
