#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <string_view>

#include "base/text.h"
#include "daemon/commands/commands.h"
#include "daemon/commands/progress_line.h"
#include "daemon/commands/readable.h"
#include "daemon/commands/running_caches.h"
#include "daemon/commands/settings_flags.h"
#include "daemon/commands/stopped_cache.h"
#include "daemon/control/documents.h"
#include "daemon/control/protocol.h"
#include "daemon/front_ends/ublk/front_end.h"
#include "daemon/host/cache_devices.h"
#include "daemon/host/known_disks.h"

namespace tenure {
namespace {

constexpr std::string_view kHowToGiveUp =
    "To lose for good all dirty data that the cache holds for a disk, run 'tenure detach --force "
    "--backing PATH' without --cache or --config";

/// Records that the disks go on without their cache, so that nothing of it is trusted should it
/// turn up again. That cache is `refusing` if one is at hand, and otherwise the one on record.
std::string leave_cache_behind(const Settings& settings, std::optional<CacheId> refusing) {
  const std::unique_ptr<EventLoop> loop = EventLoop::create();
  StateDirectory state(*loop, settings.state_dir);
  std::vector<std::unique_ptr<Device>> held;  // Exclusively, which proves that no daemon has them.
  std::vector<StrandedDisk> disks;
  for (const BackingSetting& backing : settings.backings) {
    held.push_back(open_disk(*loop, settings, backing, {.force = true}));
    Result<std::optional<LedgerEntry>> loaded = loop->run(state.load(held.back()->info().identity));
    if (loaded.status().code() != EUCLEAN) loaded.status().or_throw();
    std::optional<LedgerEntry> entry = loaded.ok() ? *loaded : std::nullopt;
    if (refusing && (!entry || entry->cache != *refusing)) entry = LedgerEntry{.cache = *refusing};
    if (refusing) entry->may_be_dirty = true;
    disks.push_back({backing.name, backing.location, entry});
  }
  for (size_t i = 0; i < disks.size(); ++i) {
    const std::string& identity = held[i]->info().identity;
    UblkFrontEnd::remove_left_device(identity, state.path());
    // With no record it names no cache, and so tells every cache that the disk has moved on.
    const LedgerEntry parted = disks[i].entry.value_or(LedgerEntry()).parted();
    CustodyLedger ledger(*loop, state, [&](const std::string&) { return held[i]->info().custody; });
    loop->run(ledger.store(identity, parted)).or_throw();
  }
  return lost_cache_document(disks);
}

std::string detach_from_lost_cache(const Settings& settings, const DetachRequest& request) {
  if (!request.force)
    throw UsageError(
        "give --cache too, or --force if the cache is gone for good, which loses its dirty data");
  if (request.volume)
    throw UsageError("without a cache, --backing names the disks; leave out --volume");
  return leave_cache_behind(settings, std::nullopt);
}

/// A stopped cache keeps its volumes' names, but --volume may also be a name given in --backing.
DetachRequest with_recorded_name(DetachRequest request, const Settings& settings,
                                 const Cache& cache) {
  const auto given = std::ranges::find(settings.backings, request.volume, &BackingSetting::name);
  if (given == settings.backings.end()) return request;
  for (const VolumeStats& volume : cache.stats().volumes) {
    if (volume.device == given->location) request.volume = volume.name;
  }
  return request;
}

std::string write_out_and_detach(const Settings& settings, const DetachRequest& request,
                                 const OnProgress& on_progress) {
  DetachOutcome outcome;
  const auto detach = [&](Loop& loop, Cache& cache, const StateDirectory& state) {
    const DetachRequest resolved = with_recorded_name(request, settings, cache);
    for (const VolumeStats& volume : cache.stats().volumes) {
      if (resolved.volume.value_or(volume.name) != volume.name) continue;
      UblkFrontEnd::remove_left_device(volume.identity, state.path());
    }
    outcome = loop.run(detach_volumes(loop, cache, nullptr, resolved, on_progress));
  };
  const Status stopped = with_stopped_cache(settings, {}, detach);
  outcome.status.update(stopped);
  return detach_document(outcome);
}

std::string detach_stopped(Settings settings, const DetachRequest& request,
                           const OnProgress& on_progress) {
  require_setting(!settings.backings.empty(), "backing");
  // Another volume's trouble must neither stop this one, nor be blamed on it.
  if (std::ranges::count(settings.backings, request.volume, &BackingSetting::name) > 0) {
    std::erase_if(settings.backings, [&](const auto& each) { return each.name != request.volume; });
    std::erase_if(settings.replace, [&](const auto& name) { return name != request.volume; });
  }
  try {
    return write_out_and_detach(settings, request, on_progress);
  } catch (const CacheRefusal& refusal) {
    if (!request.force) throw;
    // The disk changed, or the log is damaged. With several disks it is not known which to give up.
    const bool unusable = refusal.code == ESTALE || refusal.code == EBADMSG;
    const std::string& first = settings.backings.front().name;
    if (unusable && settings.backings.size() == 1 && request.volume.value_or(first) == first) {
      return leave_cache_behind(settings, refusal.cache);
    }
    throw Failure(fmt::format("{}. {}", refusal.what(), kHowToGiveUp));
  } catch (const UsageError&) {
    throw;
  } catch (const Failure& failure) {
    // A cache that is in use has not been lost.
    if (!request.force ||
        std::string_view(failure.what()).find(" is in use: ") != std::string::npos)
      throw;
    throw Failure(fmt::format("{}. {}", failure.what(), kHowToGiveUp));
  }
}

std::vector<CheckReport::Volume> find_missing_disks(const Settings& settings) {
  const StoppedDevices devices(settings, DeviceAccess::kReadOnly);
  EventLoop& loop = devices.loop();
  std::vector<CheckReport::Volume> bound =
      loop.run(check_cache(loop, devices->members(), {})).or_throw().volumes;
  for (const Backing& backing : devices->backings()) {
    const DeviceInfo& disk = backing.device->info();
    if (std::erase_if(bound,
                      [&](const auto& volume) { return volume.identity == disk.identity; }) == 0) {
      throw Failure(fmt::format(
          "{} is not a disk of this cache; give as --backing the disks that stay", disk.name));
    }
  }
  return bound;
}

std::string detach_lost_disks(Settings settings, const DetachRequest& request) {
  require_setting(!settings.caches.empty(), "cache");
  if (request.volume) throw UsageError("give --missing or --volume, not both");
  if (settings.backings.empty()) {
    throw UsageError(
        "give as --backing every disk that stays; if none does, 'tenure format --force' empties "
        "the cache, and loses its dirty data");
  }
  // Only now: an attached disk says nothing about which of the configured ones stay.
  settings = with_attached_disks(settings);
  const std::vector<CheckReport::Volume> missing = find_missing_disks(settings);
  if (missing.empty()) throw Failure("every disk of this cache was given, so none is missing");
  Bytes dirty;
  for (const CheckReport::Volume& volume : missing) dirty += volume.dirty;
  if (dirty > 0_B && !request.force) {
    const Status refusal(
        EBUSY,
        fmt::format(
            "the cache holds {} of dirty data for the missing disks; add --force to give it up",
            format_bytes(dirty)));
    return lost_disks_document(missing, settings.backings.size() + missing.size(), refusal);
  }
  CacheId cache{};
  const auto remove_devices = [&](Loop&, Cache& opened, const StateDirectory& state) {
    cache = opened.members().id;
    for (const CheckReport::Volume& volume : missing) {
      UblkFrontEnd::remove_left_device(volume.identity, state.path());
    }
  };
  const Status status = with_stopped_cache(settings, {.forget_missing = true}, remove_devices);
  status.or_throw();
  // So that no start waits for them, or takes another disk at their paths.
  const std::unique_ptr<EventLoop> loop = EventLoop::create();
  StateDirectory state(*loop, settings.state_dir);
  for (const CheckReport::Volume& volume : missing) {
    Result<std::optional<LedgerEntry>> entry = loop->run(state.load(volume.identity));
    if (entry.ok() && *entry && (*entry)->cache == cache)
      loop->run(state.store(volume.identity, (*entry)->parted())).or_throw();
  }
  return lost_disks_document(missing, settings.backings.size(), status);
}

std::string detach_and_describe(const Arguments& arguments) {
  Settings settings = read_settings(arguments, daemon_or_device_keys());
  // A bare `tenure detach` must not end a cache that nobody has named.
  if (arguments.has("--volume")) find_daemon_unless_named(settings);
  const DetachRequest request{arguments.find("--volume"), arguments.has("--force")};
  ProgressLine progress;
  if (meant_for_daemon(arguments, settings)) {
    if (arguments.has("--missing")) throw UsageError("--missing is only for a stopped cache");
    return ask_daemon(settings.control, {.kind = ControlRequest::Kind::kDetach, .detach = request},
                      progress.callback());
  }
  settings = with_current_ssds(settings);
  if (arguments.has("--missing")) return detach_lost_disks(settings, request);
  if (settings.caches.empty()) return detach_from_lost_cache(settings, request);
  // Without --volume, a list of disks on the command line is all that is to go.
  if (request.volume || !arguments.has("--backing"))
    settings = with_attached_disks(settings, request.volume);
  return detach_stopped(settings, request, progress.callback());
}

int run_detach(const Arguments& arguments) {
  print_document(DocumentKind::kDetach, detach_and_describe(arguments), arguments.has("--json"));
  return kExitSuccess;
}

}  // namespace

Command detach_command() {
  return {
      "detach", "Write a disk's dirty data out and part it from the cache",
      settings_flags(
          daemon_or_device_keys(),
          {{"--volume", "NAME", "Detach only this volume (default: all)"},
           {"--missing", "", "Detach the disks that are lost: all but those given as --backing"},
           {"--force", "", "Give up dirty data that cannot be written, and a mounted device"},
           json_flag()}),
      "The disk is then usable without Tenure. A daemon exits when its last volume is detached.\n\n"
      "Examples:\n"
      "  tenure detach --control /run/tenure.sock --volume data          a running cache\n"
      "  tenure detach --cache /dev/nvme0n1 --backing /dev/sdb           a stopped cache\n"
      "  tenure detach --force --backing /dev/sdb                        the cache is lost\n"
      "  tenure detach --missing --cache /dev/nvme0n1 --backing /dev/sdb another disk is lost",
      run_detach};
}

}  // namespace tenure
