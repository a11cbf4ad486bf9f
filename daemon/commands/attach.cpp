#include <filesystem>

#include "daemon/commands/commands.h"
#include "daemon/commands/readable.h"
#include "daemon/commands/running_caches.h"
#include "daemon/commands/settings_flags.h"
#include "daemon/commands/volume_flags.h"
#include "daemon/control/protocol.h"
#include "io/open_device.h"

namespace tenure {
namespace {

int run_attach(const Arguments& arguments) {
  const Settings settings = read_settings(arguments, {"control"});
  Settings given;
  apply_setting(given, "backing", arguments.text("DISK"));
  BackingSetting& disk = given.backings.front();
  if (!is_remote(disk.location)) disk.location = std::filesystem::absolute(disk.location);
  const ControlRequest request{.kind = ControlRequest::Kind::kAttach,
                               .detach = {disk.name, arguments.has("--force")},
                               .volume_settings = volume_settings_from(arguments),
                               .device = disk.location};
  print_document(DocumentKind::kAttach, ask_daemon(control_socket(settings), request),
                 arguments.has("--json"));
  return kExitSuccess;
}

}  // namespace

Command attach_command() {
  return {
      "attach", "Add a disk to a running cache",
      settings_flags(
          {"control"},
          with_volume_flags(
              {{"DISK", "", "The disk, as [NAME=]PATH, [NAME=]NBD-URI or [NAME=]rbd:POOL/IMAGE",
                true},
               {"--mode", "MODE", "The volume's own mode (default: the cache's)"},
               {"--force", "", "Take a name that another disk has had since the daemon started"}})),
      "Nothing on the disk is changed. The volume outlasts restarts, until it is detached.\n\n"
      "Example:\n  tenure attach --control /run/tenure.sock logs=/dev/sdc --mode write-back",
      run_attach};
}

}  // namespace tenure
