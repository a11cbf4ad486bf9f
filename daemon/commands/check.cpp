#include "daemon/commands/commands.h"
#include "daemon/commands/readable.h"
#include "daemon/commands/settings_flags.h"
#include "daemon/commands/stopped_cache.h"
#include "daemon/control/documents.h"
#include "daemon/host/cache_devices.h"

namespace tenure {
namespace {

int run_check(const Arguments& arguments) {
  Settings settings = read_settings(arguments, {"cache", "backing", "state-dir", "by-address"});
  require_setting(!settings.caches.empty(), "cache");
  // An SSD that is named outright is checked even if it has been replaced.
  if (!arguments.has("--cache")) settings = with_current_ssds(settings);
  if (!settings.backings.empty()) settings = with_attached_disks(settings);
  const StoppedDevices devices(settings, DeviceAccess::kReadOnly);
  EventLoop& loop = devices.loop();
  std::vector<Device*> disks;
  for (const Backing& backing : devices->backings()) disks.push_back(backing.device);
  const CheckReport report = loop.run(check_cache(loop, devices->members(), disks)).or_throw();
  print_document(DocumentKind::kCheck, check_document(report), arguments.has("--json"));
  return kExitSuccess;
}

}  // namespace

Command check_command() {
  return {
      "check", "Verify every checksum of a stopped cache, and list dirty and damaged ranges",
      settings_flags({"cache", "backing", "state-dir", "by-address"}, {json_flag()}),
      "With --backing, it also compares clean blocks with the disk. It writes nothing. The exit\n"
      "status is 1 if anything is damaged or stale; dirty data alone is not a fault.\n\n"
      "Example:\n  tenure check --cache /dev/nvme0n1 --backing /dev/sdb",
      run_check};
}

}  // namespace tenure
