#include "daemon/commands/stopped_cache.h"

#include <cerrno>
#include <csignal>
#include <exception>

#include "daemon/commands/settings_flags.h"
#include "daemon/front_ends/ublk/front_end.h"
#include "daemon/host/cache_devices.h"
#include "daemon/host/listener.h"
#include "daemon/host/live_changes.h"

namespace tenure {

std::vector<std::string_view> daemon_or_device_keys() {
  return {"control", "cache", "backing", "state-dir", "replace", "by-address"};
}

bool meant_for_daemon(const Arguments& arguments, const Settings& settings) {
  const bool names_devices =
      arguments.has("--cache") || arguments.has("--backing") || arguments.has("--replace");
  if (arguments.has("--control") && names_devices) {
    throw UsageError(
        "give --control for a running daemon, or --cache and --backing for a stopped cache, not "
        "both");
  }
  if (settings.control.empty() && settings.caches.empty() && settings.backings.empty()) {
    throw UsageError(
        "give --control for a running daemon, or --cache and --backing for a stopped cache");
  }
  if (settings.control.empty() || names_devices) return false;
  if (arguments.has("--control") || settings.caches.empty()) return true;
  const int error = connect_unix(settings.control).status().code();
  return error != ENOENT && error != ECONNREFUSED;
}

Settings with_current_ssds(Settings settings) {
  if (settings.caches.empty()) return settings;
  const std::unique_ptr<EventLoop> loop = EventLoop::create();
  const StateDirectory state(*loop, settings.state_dir, StateDirectory::Use::kOnlyRead);
  settings.caches = follow_replacements(*loop, state, settings.caches);
  return settings;
}

Settings with_attached_disks(Settings settings, const std::optional<std::string>& volume) {
  const std::unique_ptr<EventLoop> loop = EventLoop::create();
  StateDirectory state(*loop, settings.state_dir, StateDirectory::Use::kOnlyRead);
  for (const BackingSetting& disk : find_attached_disks(*loop, state, settings)) {
    if (volume.value_or(disk.name) != disk.name) continue;
    settings.backings.push_back(disk);
    settings.volumes[disk.name].read_only = true;  // Only so that it opens if its disk is.
  }
  return settings;
}

Status with_stopped_cache(const Settings& settings, Overrides overrides,
                          const std::function<void(Loop&, Cache&, const StateDirectory&)>& use) {
  require_setting(!settings.caches.empty(), "cache");
  require_setting(!settings.backings.empty(), "backing");
  std::signal(SIGXFSZ, SIG_IGN);
  CacheOptions options = cache_options(settings);
  options.mode = Mode::kWriteThrough;
  options.dram = 0_B;
  options.force = overrides.force;
  options.forget_missing = overrides.forget_missing;
  options.accept_read_only = true;
  options.offline = true;

  const StoppedDevices devices(settings, DeviceAccess::kExclusive, options.accept_read_only);
  EventLoop& loop = devices.loop();
  StateDirectory state(loop, settings.state_dir);
  options.on_changed_disk = UblkFrontEnd::forbid_resuming(state.path());
  if (overrides.force) {
    // A filesystem that waits for the daemon's return would not expect what a rescue gives up.
    for (const Backing& backing : devices->backings()) {
      UblkFrontEnd::remove_left_device(backing.device->info().identity, state.path());
    }
  }
  CustodyLedger ledger = devices->ledger_over(state);
  Result<std::unique_ptr<Cache>> opened =
      loop.run(Cache::open({&loop}, devices->members(), devices->backings(), options, ledger));
  if (!opened.ok()) throw CacheRefusal(opened.status(), devices->members().id);
  Cache& cache = **opened;
  std::exception_ptr error;
  try {
    use(loop, cache, state);
  } catch (...) {
    error = std::current_exception();
  }
  const Status stopped = loop.run(cache.stop());
  if (error) std::rethrow_exception(error);
  return stopped;
}

}  // namespace tenure
