// `set`, `attach` and `grow`, and the arrival of disks that a start went without.

#include <fmt/format.h>

#include <algorithm>
#include <cerrno>

#include "base/log.h"
#include "base/text.h"
#include "config/live_settings.h"
#include "daemon/control/documents.h"
#include "daemon/host/known_disks.h"
#include "daemon/host/listener.h"
#include "daemon/memory.h"
#include "daemon/steward.h"

namespace tenure {
namespace {

/// Applies the request's settings of one volume, and gives their keys.
std::vector<std::string> apply_volume_settings(Settings& settings, const ControlRequest& request) {
  std::vector<std::string> keys;
  for (const auto& [key, text] : request.volume_settings) {
    keys.push_back(*request.detach.volume + "." + key);
    set_live_value(settings, keys.back(), text);
  }
  check_volume_settings(settings);
  return keys;
}

/// A cache that stood on one of its own volumes would wait for itself.
Status own_volume(const std::string& location) {
  return {ELOOP, location + " is a volume of this cache; give a disk"};
}

}  // namespace

VolumeStats Steward::volume_named(const std::string& name) const {
  std::vector<std::string> names;
  for (const VolumeStats& volume : running_.cache->stats().volumes) {
    if (volume.name == name) return volume;
    names.push_back(volume.name);
  }
  if (devices_.awaited.contains(name))
    throw Failure(fmt::format("volume '{}' waits for its disk", name));
  throw Failure(
      fmt::format("no volume is named '{}'; the volumes are {}", name, fmt::join(names, ", ")));
}

Task<std::string> Steward::set(const ControlRequest& request) {
  co_await read_configuration();
  Settings next = settings_;
  ChangeNotice notice;
  std::vector<std::string> keys;
  if (request.detach.volume) {
    const VolumeStats volume = volume_named(*request.detach.volume);
    if (request.mode || request.budget)
      throw Failure("with a volume, give its settings as volume_settings");
    keys = apply_volume_settings(next, request);
    co_await set_volume(volume.name, next, notice);
  }
  if (request.mode) {
    Task<Status> change = running_.ublk != nullptr ? running_.ublk->set_mode(*request.mode)
                                                   : running_.cache->set_mode(*request.mode);
    const Status status = co_await change;
    status.or_throw();
    next.mode = *request.mode;
    keys.emplace_back("mode");
    for (auto& [name, options] : next.volumes) {
      if (std::exchange(options.mode, std::nullopt)) keys.push_back(name + ".mode");
    }
  }
  if (request.budget) {
    set_live_value(next, keys.emplace_back("write-budget"), *request.budget);
    running_.cache->set_budget(next.budget);
  }
  // A detach may have changed the rest meanwhile.
  for (const std::string& key : keys) {
    const std::string volume = volume_of_key(key);
    if (!volume.empty() &&
        std::ranges::count(settings_.backings, volume, &BackingSetting::name) == 0)
      continue;
    set_live_value(settings_, key, live_value(next, key));
    log_info("the {} is now {}", key == "write-budget" ? "write budget" : key,
             live_value(next, key));
  }
  note_values(next, keys, notice);
  // Scripts rely on a restart to undo a change to the whole cache. Its record only makes that
  // known.
  const bool is_of_cache = !request.detach.volume;
  for (const std::string& key : keys) {
    if (is_of_cache && !volume_of_key(key).empty()) changes_.values[key].lapses = true;
  }
  const Status saved = co_await save(id_);
  notice.kept = saved.ok() && (!is_of_cache || notice.config_lines.empty());
  if (!saved.ok())
    notice.notes.push_back("The change could not be recorded: " + saved.message() + ".");
  co_return set_document(running_.cache->stats(), notice);
}

Task<> Steward::set_volume(const std::string& name, const Settings& next, ChangeNotice& notice) {
  const VolumeId id = volume_named(name).id;
  const VolumeOptions options = next.options_of(name);
  const bool was_read_only = settings_.options_of(name).read_only;
  if (!options.read_only && !devices_.is_writable(name))
    throw Failure(fmt::format(
        "the disk of '{}' is open only for reading; make it writable, then detach and attach it",
        name));
  UblkFrontEnd* const ublk = running_.ublk;
  if (ublk != nullptr && options.read_only != was_read_only) {
    const Status changed = co_await ublk->set_read_only(id, options.read_only);
    if (changed.code() != EROFS) changed.or_throw();
    if (!changed.ok())
      notice.notes.push_back(changed.message() + " until a restart finds it unmounted.");
  }
  Status status = co_await running_.cache->set_options(id, options);
  if (status.ok() && ublk != nullptr) status = co_await ublk->follow_modes(id);
  status.or_throw();
  if (options.read_only != was_read_only && !settings_.nbd.empty())
    notice.notes.emplace_back(
        "NBD clients learn whether a volume is read-only when they next connect.");
}

// As a block device. open_disk() refuses one that is an export.
void Steward::refuse_own_volume(const std::string& location) const {
  for (const VolumeId id : running_.cache->volumes()) {
    if (running_.ublk != nullptr && same_device(running_.ublk->device_path(id), location))
      own_volume(location).or_throw();
  }
}

Task<Result<CacheDevices::OpenDisk>> Steward::open_disk(std::string name, std::string location,
                                                        bool may_be_read_only) {
  const BackingSetting backing{std::move(name), std::move(location)};
  auto open = [&]() -> Result<CacheDevices::OpenDisk> {
    for (const SocketAddress& address : running_.nbd_addresses) {
      if (uri_leads_to(backing.location, address)) return own_volume(backing.location);
    }
    return devices_.try_disk(backing, may_be_read_only);
  };
  co_return co_await loop_.run_blocking(open);
}

Task<Result<VolumeId>> Steward::serve_disk(std::string name, CacheDevices::OpenDisk disk,
                                           VolumeOptions options) {
  const std::string identity = disk.device->info().identity;
  const bool is_awaited = devices_.awaited.contains(name);

  co_await pass_device_on(identity);
  auto remove_left = [&] { UblkFrontEnd::remove_left_device(identity, state_.path()); };
  if (running_.ublk == nullptr) co_await loop_.run_blocking(remove_left);

  Backing backing = devices_.add_disk(name, std::move(disk));
  backing.options = options;
  Result<VolumeId> id = co_await running_.cache->attach(backing);
  Status status = id.status();
  if (id.ok() && running_.ublk != nullptr) status = co_await running_.ublk->add(*id);
  if (id.ok() && !status.ok()) {
    const DetachReport undone = co_await running_.cache->detach(*id, false);
    if (!undone.write_out.status.ok()) {
      log_error("volume {} has no block device: {}", name, status.message());
      status = Status();
    }
  }
  if (!status.ok()) {
    devices_.close_disk(name);
    co_await devices_.wait_for_closed_disks();
    co_return status;
  }
  const std::vector<VolumeStats> volumes = running_.cache->stats().volumes;
  auto remember = [&] { remember_disks(state_.path(), {backing}, volumes); };
  co_await loop_.run_blocking(remember);
  devices_.awaited.erase(name);
  if (is_awaited && name == configured_.backings.front().name) running_.nbd->set_default(*id);
  log_info("volume {}: {}, {}", name, backing.device->info().name,
           format_bytes(running_.cache->size(*id)));
  co_return id;
}

Task<std::string> Steward::attach(const ControlRequest& request) {
  const std::string& name = *request.detach.volume;
  const std::string& location = *request.device;
  co_await read_configuration();
  Settings next = settings_;
  if (devices_.awaited.contains(name)) {
    std::ranges::find(next.backings, name, &BackingSetting::name)->location = location;
  } else {
    apply_setting(next, "backing", name + "=" + location);
    if (next.backings.back().name != name)
      throw Failure(fmt::format("'{}' cannot name a volume", name));
    next.volumes[name] = on_file_.options_of(name);
  }
  const std::vector<std::string> keys = apply_volume_settings(next, request);
  refuse_own_volume(location);
  for (const BackingSetting& other : settings_.backings) {
    if (!same_device(other.location, location)) continue;
    if (!devices_.awaited.contains(other.name))
      throw Failure(fmt::format("{} is the disk of volume '{}' already", location, other.name));
    // Volumes that wait may have swapped their paths.
    if (devices_.awaited.contains(name)) continue;
    throw Failure(fmt::format(
        "volume '{0}' waits for its disk at {1}: first give that with 'tenure attach {0}=DISK'",
        other.name, location));
  }
  for (const std::string& ssd : settings_.caches) {
    if (same_device(ssd, location))
      throw Failure(location + " is an SSD of this cache; give a disk");
  }
  const CachePlan& plan = devices_.members().plan;
  const Bytes memory = daemon_memory_needed(plan, next);
  require_memory(memory - std::min(memory, daemon_memory_needed(plan, settings_)),
                 "raise the limit first");

  Result<CacheDevices::OpenDisk> disk =
      co_await open_disk(name, location, next.options_of(name).read_only);
  disk.status().or_throw();
  const std::string identity = disk->device->info().identity;
  if (former_disks_.contains(name) && former_disks_[name] != identity && !request.detach.force) {
    throw Failure(fmt::format(
        "another disk was served as '{}', and a client that connects again would get this one: "
        "give another name, or add --force",
        name));
  }

  // The record comes first, since a start refuses a cache that has a disk which it was not given.
  const LiveChanges before = changes_;
  ChangeNotice notice;
  const auto configured = std::ranges::find(on_file_.backings, name, &BackingSetting::name);
  const bool is_configured = configured != on_file_.backings.end();
  notice.kept = !is_configured || same_device(configured->location, location);
  if (!is_configured || !notice.kept) notice.config_lines.push_back(backing_config_line(next));
  std::erase_if(changes_.attached,
                [&](const LiveChanges::Disk& each) { return each.name == name; });
  // Even if it is configured: the next start may have other flags.
  changes_.attached.push_back({name, location, identity});
  note_values(next, keys, notice);
  Status status = co_await save(id_);
  try {
    if (status.ok()) {
      const Result<VolumeId> id =
          co_await serve_disk(name, std::move(*disk), next.options_of(name));
      status = id.status();
    }
  } catch (const Failure& failure) {
    status = Status(EIO, failure.what());
  }
  if (!status.ok()) {
    changes_ = before;
    status.update(co_await save(id_));
    status.or_throw();
  }
  settings_ = next;
  const VolumeStats volume = volume_named(name);
  co_return attach_document(
      volume, running_.ublk != nullptr ? running_.ublk->device_path(volume.id) : "", notice);
}

Task<std::optional<Steward::Arrival>> Steward::look_for_disks() {
  const std::map<std::string, CacheDevices::Awaited> awaited = devices_.awaited;
  for (const auto& [name, each] : awaited) {
    if (loop_.now() < each.next_try) continue;
    Result<CacheDevices::OpenDisk> disk =
        co_await open_disk(name, each.location, settings_.options_of(name).read_only);
    Status why = disk.status();
    Instant next_try;
    if (disk.ok()) {
      why = co_await check_attached_disk(name, disk->device->info());
      next_try = Instant::max();
    }
    if (why.ok()) {
      // In its turn, a silent disk would keep the operator's commands waiting.
      Result<CacheDevices::OpenDisk> readable = co_await devices_.try_reading(std::move(*disk));
      if (readable.ok()) co_return Arrival{name, std::move(*readable)};
      why = readable.status();
      next_try = loop_.now() + std::chrono::seconds(3);
    }
    if (devices_.awaited.contains(name)) devices_.awaited[name] = {each.location, why, next_try};
  }
  co_return std::nullopt;
}

Task<> Steward::welcome(Arrival arrival) {
  const std::string name = arrival.volume;
  if (!devices_.awaited.contains(name)) co_return;
  Status status;
  try {
    const Result<VolumeId> id =
        co_await serve_disk(name, std::move(arrival.disk), settings_.options_of(name));
    status = id.status();
  } catch (const Failure& failure) {
    status = Status(EIO, failure.what());
  }
  if (status.ok()) co_return;
  // An attempt may hold the other volumes' requests, so one that was refused is not repeated.
  CacheDevices::Awaited& awaited = devices_.awaited[name];
  const bool may_pass = status.code() == EBUSY;
  awaited.next_try = may_pass ? loop_.now() + std::chrono::minutes(1) : Instant::max();
  awaited.why =
      Status(status.code(), status.message() + (may_pass ? "" : "; 'tenure attach' tries again"));
  log_error("volume {} still waits: {}", name, awaited.why.message());
}

std::vector<AwaitedVolume> Steward::awaited(const CacheStats& cache) const {
  std::vector<AwaitedVolume> volumes;
  for (const auto& [name, disk] : devices_.awaited) {
    const auto absent = std::ranges::find(cache.absent, name, &VolumeStats::name);
    volumes.push_back({name, disk.location, disk.why.message(),
                       absent == cache.absent.end() ? 0_B : absent->dirty});
  }
  return volumes;
}

Task<std::string> Steward::grow(const ControlRequest& request) {
  std::vector<VolumeStats> volumes = running_.cache->stats().volumes;
  if (request.detach.volume) volumes.assign(1, volume_named(*request.detach.volume));
  // This also has an NBD disk connect again, if its server has restarted.
  std::vector<std::string> exports;
  for (const VolumeStats& volume : volumes) {
    if (is_nbd_uri(volume.device)) exports.push_back(volume.name);
  }
  co_await devices_.find_silent_disks(exports);
  std::vector<GrownVolume> grown;
  ChangeNotice notice;
  Status status;
  for (const VolumeStats& volume : volumes) {
    status.update(co_await grow_volume(volume, request.recreate, notice));
    for (const VolumeStats& now : running_.cache->stats().volumes) {
      if (now.id == volume.id) grown.push_back({volume.name, volume.size, now.size});
    }
  }
  // Nobody reads the answer when the daemon follows a disk by itself.
  if (!status.ok()) log_warning("{}", status.message());
  for (const std::string& note : notice.notes) log_info("{}", note);
  const auto has_grown = [](const GrownVolume& each) { return each.size > each.old_size; };
  if (!settings_.nbd.empty() && std::ranges::any_of(grown, has_grown))
    notice.notes.emplace_back(
        "NBD cannot tell a connected client a new size; each sees it when it next connects.");
  co_return grow_document(grown, notice, status);
}

Task<Status> Steward::grow_volume(const VolumeStats& volume, bool recreate, ChangeNotice& notice) {
  Result<Bytes> size = devices_.remeasure(volume.name);
  if (!size.ok()) co_return size.status();
  if (*size < volume.size) {
    co_return Status(
        EINVAL,
        fmt::format(
            "{} has shrunk from {} to {}: restore its size, and detach it before you shrink it",
            volume.device, format_bytes(volume.size), format_bytes(*size)));
  }
  TENURE_CO_TRY(running_.cache->grow(volume.id));
  if (*size > volume.size) {
    log_info("volume {} has grown to {}", volume.name, format_bytes(*size));
  } else if (is_nbd_uri(volume.device)) {
    notice.notes.push_back(fmt::format(
        "The server of {} tells its size only to a new connection. If it has grown, "
        "restart the daemon; or run 'tenure flush', restart that server, and run this again.",
        volume.name));
  }
  if (running_.ublk == nullptr) co_return Status();
  Result<bool> resized = co_await running_.ublk->follow_size(volume.id, recreate);
  if (resized.ok() && !*resized) {
    notice.notes.push_back(
        fmt::format("This kernel cannot resize {}; Linux 6.16 can. It gets the new size once it is "
                    "unmounted, from 'tenure grow --recreate' or a restart.",
                    running_.ublk->device_path(volume.id)));
  }
  co_return resized.status();
}

}  // namespace tenure
