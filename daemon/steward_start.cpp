// How the changes to a running daemon are kept, and applied again at the next start.

#include <fmt/format.h>

#include <algorithm>

#include <cerrno>
#include "base/log.h"
#include "base/text.h"
#include "config/live_settings.h"
#include "daemon/host/known_disks.h"
#include "daemon/steward.h"

namespace tenure {
namespace {

std::optional<VolumeId> volume_on_record(const LedgerEntry& entry) {
  const auto shard = std::ranges::find_if(
      entry.shards, [](const LedgerEntry::Shard& each) { return each.volume.has_value(); });
  return shard == entry.shards.end() ? entry.volume : shard->volume;
}

}  // namespace

Steward::Steward(EventLoop& loop, const Settings& configured, ReadSettings read_again,
                 Settings& settings, CacheDevices& devices, StateDirectory& state)
    : loop_(loop),
      configured_(configured),
      read_again_(std::move(read_again)),
      on_file_(configured),
      settings_(settings),
      devices_(devices),
      state_(state),
      id_(devices.members().id),
      changes_(LiveChanges::load(state, id_)),
      saving_(loop) {
  const LiveChanges on_record = changes_;
  inherit_from_earlier_cache();
  restore_disks();
  devices_.require_reason_to_start();
  for (const Backing& disk : devices_.backings())
    loop_.run(pass_device_on(disk.device->info().identity));

  check_volume_settings(settings_);
  if (changes_ == on_record) return;
  if (const Status status = loop_.run(save(id_)); !status.ok()) log_warning("{}", status.message());
}

// The SSD may have been exchanged, or formatted again, while the daemon was stopped.
void Steward::inherit_from_earlier_cache() {
  // Otherwise another cache's disk is more likely one that has the path of ours.
  const bool is_new = loop_.run(disks_on_record(loop_, state_, id_)).empty();
  for (const Backing& disk : devices_.backings()) {
    Result<std::optional<LedgerEntry>> entry = loop_.run(state_.load(disk.device->info().identity));
    if (!entry.ok() || !*entry) continue;
    if (!(*entry)->is_parted()) {
      if (is_new && changes_ == LiveChanges())
        changes_ = LiveChanges::load(state_, (*entry)->cache);
    } else if ((*entry)->cache == id_) {
      log_warning("{} was detached, and is attached again because the configuration has it",
                  disk.device->info().name);
    }
  }
}

void Steward::restore_disks() {
  const std::vector<Backing> open = devices_.backings();
  std::vector<BackingSetting> restored;
  for (const LiveChanges::Disk& disk : std::exchange(changes_.attached, {})) {
    // After a reboot, a configured disk may have the path that this one had.
    const auto is_it = [&](const BackingSetting& each) {
      const auto found = std::ranges::find(open, each.name, &Backing::name);
      const bool is_another =
          found != open.end() && found->device->info().identity != disk.identity;
      return each.name == disk.name || (same_device(each.location, disk.location) && !is_another);
    };
    if (std::ranges::any_of(configured_.backings, is_it)) continue;
    Result<std::optional<LedgerEntry>> entry = loop_.run(state_.load(disk.identity));
    if (entry.ok() && (!*entry || (*entry)->is_parted())) {
      log_warning("{} is not attached again: its record does not show it as part of the cache",
                  disk.location);
      continue;
    }
    log_info("{} was attached as {} while running, and stays so", disk.location, disk.name);
    changes_.attached.push_back(disk);
    restored.push_back({disk.name, disk.location});
    settings_.backings.push_back(restored.back());
  }
  restore_values();
  for (const BackingSetting& disk : restored) {
    devices_.add_or_await(disk, settings_.options_of(disk.name).read_only);
    if (devices_.awaited.contains(disk.name)) continue;
    const Status status =
        loop_.run(check_attached_disk(disk.name, devices_.backings().back().device->info()));
    // Its twin may have passed for it under another name.
    if (std::ranges::count(settings_.by_address, disk.name) > 0) status.or_throw();
    if (!status.ok()) devices_.set_aside(disk, status, Instant::max());
  }
}

// The cache cannot tell by itself if it is new, has no SSD, or holds nothing for the volume.
Task<Status> Steward::check_attached_disk(std::string name, DeviceInfo found) {
  const auto disk = std::ranges::find(changes_.attached, name, &LiveChanges::Disk::name);
  if (disk == changes_.attached.end() || disk->identity == found.identity ||
      std::ranges::count(settings_.replace, name) > 0)
    co_return Status();
  const std::string identity = disk->identity;
  // A copy may have taken its place, by --replace.
  std::map<std::string, LedgerEntry> disks = co_await disks_on_record(loop_, state_, id_);
  // The first disk's record may be of an earlier SSD. This one knows which volume the copy is.
  if (devices_.members().has_any() && disks.contains(found.identity) && !disks.contains(identity))
    co_return Status();
  const std::optional<VolumeId> volume = volume_on_record(disks[found.identity]);
  if (volume && volume == volume_on_record(disks[identity])) co_return Status();
  co_return Status(ENOENT,
                   fmt::format("{} is another disk than the one that was attached as {} ({})",
                               found.name, name, identity));
}

void Steward::restore_values() {
  for (const auto& [key, value] : std::exchange(changes_.values, {})) {
    const std::string volume = volume_of_key(key);
    if (!volume.empty() &&
        std::ranges::count(settings_.backings, volume, &BackingSetting::name) == 0)
      continue;
    const std::string now = live_value(configured_, key);
    if (now == value.live) continue;
    if (now == value.configured && !volume.empty() && !value.lapses) {
      log_warning("{} is {}, as it was set while running, and not {} as configured", key,
                  value.live, now);
      set_live_value(settings_, key, value.live);
      changes_.values[key] = value;
    } else if (value.lapses) {
      log_warning(
          "{} is {} as configured, and no longer the mode that was set for the whole cache while "
          "running",
          key, now);
    } else {
      log_warning("{} is {} as configured, and no longer {} as it was set while running", key, now,
                  value.live);
    }
  }
}

// The device that a filesystem waits on can outlive its cache, if that held nothing of its own.
Task<> Steward::pass_device_on(std::string identity) {
  Result<std::optional<LedgerEntry>> entry = co_await state_.load(identity);
  if (!entry.ok() || !*entry || (*entry)->may_be_dirty) co_return;
  const Status status = UblkFrontEnd::pass_device_on(identity, state_.path(), (*entry)->cache, id_);
  if (!status.ok()) log_warning("{}", status.message());
}

std::unique_ptr<Cache> Steward::open_cache(const std::vector<Loop*>& loops, Ledger& ledger) {
  const auto set_aside = [this](const std::string& name, const Status& why, Instant next_try) {
    devices_.set_aside(*std::ranges::find(settings_.backings, name, &BackingSetting::name), why,
                       next_try);
    loop_.run(devices_.wait_for_closed_disks());
    devices_.require_reason_to_start();
  };
  std::vector<std::string> names;
  for (const Backing& disk : devices_.backings()) names.push_back(disk.name);
  for (const auto& [name, why] : loop_.run(devices_.find_silent_disks(names)))
    set_aside(name, why, Instant());
  while (true) {
    std::vector<Backing> disks = devices_.backings();
    for (Backing& disk : disks) disk.options = settings_.options_of(disk.name);
    const auto refused = std::make_shared<std::string>();
    CacheOptions wanted = options();
    wanted.on_refusal = [refused](const std::string& name) { *refused = name; };
    Result<std::unique_ptr<Cache>> cache =
        loop_.run(Cache::open(loops, devices_.members(), disks, wanted, ledger));
    if (cache.ok()) {
      follow_copies((*cache)->stats().volumes);
      return std::move(*cache);
    }
    const int code = cache.status().code();
    // The wrong disk at a configured path may be the only sign that others have changed places too.
    const bool is_misconfigured =
        code == ENXIO &&
        std::ranges::count(configured_.backings, *refused, &BackingSetting::name) > 0;
    // Doubt about which data is the newest needs the stopped cache, and all the evidence as it is.
    if (code == ESTALE || code == EBADMSG || code == EUCLEAN || is_misconfigured ||
        std::ranges::count(disks, *refused, &Backing::name) == 0)
      cache.status().or_throw();
    // Judging a disk again may hold the other volumes' requests. Reading it does not.
    set_aside(*refused, cache.status(), code == EIO ? Instant() : Instant::max());
  }
}

void Steward::follow_copies(const std::vector<VolumeStats>& volumes) {
  const LiveChanges before = changes_;
  for (LiveChanges::Disk& disk : changes_.attached) {
    const auto volume = std::ranges::find(volumes, disk.name, &VolumeStats::name);
    if (volume != volumes.end()) disk.identity = volume->identity;
  }
  if (changes_ == before) return;
  if (const Status status = loop_.run(save(id_)); !status.ok()) log_warning("{}", status.message());
}

CacheOptions Steward::options() const {
  CacheOptions options = cache_options(settings_);
  options.on_changed_disk = UblkFrontEnd::forbid_resuming(state_.path());
  for (const auto& [name, disk] : devices_.awaited) {
    const bool was_attached =
        std::ranges::count(changes_.attached, name, &LiveChanges::Disk::name) > 0;
    options.awaited[name] = was_attached ? Status() : disk.why;
  }
  return options;
}

void Steward::take_over(Running running) {
  running_ = std::move(running);
  if (devices_.awaited.contains(configured_.backings.front().name))
    running_.nbd->set_default(std::nullopt);
  for (auto& [name, disk] : devices_.awaited) {
    if (disk.next_try == Instant::max())
      disk.why = Status(disk.why.code(), disk.why.message() + "; 'tenure attach' tries again");
    log_error("volume {} is served once its disk is there: {}", name, disk.why.message());
  }
}

Task<> Steward::read_configuration() {
  auto read = [this]() -> Result<Settings> {
    try {
      return read_again_();
    } catch (const Failure& failure) {
      return Status(EINVAL, failure.what());
    }
  };
  Result<Settings> now = co_await loop_.run_blocking(read);
  if (now.ok()) {
    on_file_ = std::move(*now);
  } else {
    log_warning("a restart would refuse the configuration: {}", now.status().message());
  }
}

void Steward::note_values(const Settings& next, const std::vector<std::string>& keys,
                          ChangeNotice& notice) {
  for (const std::string& key : keys) {
    const LiveChanges::Value value{live_value(on_file_, key), live_value(next, key)};
    // Even if they agree: the next start may have other flags, and must then say what it undoes.
    changes_.values[key] = value;
    if (value.live == value.configured) continue;
    notice.config_lines.push_back(config_line(next, key));
    if (!volume_of_key(key).empty()) notice.config_notes.push_back(other_config_forms(next, key));
  }
}

Task<Status> Steward::check_absent_disks() {
  const CacheStats cache = running_.cache->stats();
  for (const VolumeStats& absent : cache.absent) {
    if (absent.dirty == 0_B) continue;
    co_return Status(ENXIO, fmt::format("volume '{}' waits for its disk, which still lacks {}",
                                        absent.name, format_bytes(absent.dirty)));
  }
  // Only the records know what an SSD holds that is missing too.
  const CacheMembers members = running_.cache->members();
  bool is_whole = true;
  for (size_t member = 0; member < members.plan.layouts.size(); ++member)
    is_whole &= members.has(member);
  // A disk that --replace has left behind keeps its last record.
  if (is_whole || (devices_.awaited.empty() && cache.absent.empty())) co_return Status();
  const std::map<std::string, LedgerEntry> disks = co_await disks_on_record(loop_, state_, id_);
  for (const auto& [identity, entry] : disks) {
    if (!entry.may_be_dirty ||
        std::ranges::count(cache.volumes, identity, &VolumeStats::identity) > 0)
      continue;
    co_return Status(ENXIO, fmt::format("the disk {} is not served, and may lack dirty data that a "
                                        "missing SSD has: bring both back, and restart",
                                        identity));
  }
  co_return Status();
}

void Steward::drop_volume(const std::string& name) {
  std::erase_if(changes_.attached,
                [&](const LiveChanges::Disk& disk) { return disk.name == name; });
  std::erase_if(changes_.values,
                [&](const auto& each) { return volume_of_key(each.first) == name; });
}

Task<Status> Steward::save(CacheId cache) {
  const Mutex::Guard guard = co_await saving_.lock();
  co_return co_await changes_.store(state_, cache);
}

Task<> Steward::forget(DetachOutcome& outcome) {
  const LiveChanges before = changes_;
  std::vector<std::string> gone;
  for (const DetachOutcome::Volume& volume : outcome.volumes) {
    if (!volume.detached()) continue;
    const std::string& name = volume.stats.name;
    former_disks_[name] = volume.stats.identity;
    gone.push_back(name);
    std::erase_if(settings_.backings,
                  [&](const BackingSetting& each) { return each.name == name; });
    settings_.volumes.erase(name);
    drop_volume(name);
  }
  const bool has_changed = changes_ != before;
  co_await read_configuration();
  const bool is_configured =
      std::ranges::find_first_of(on_file_.backings, gone, {}, &BackingSetting::name) !=
      on_file_.backings.end();
  if (is_configured && !settings_.backings.empty())
    outcome.config_lines.push_back(backing_config_line(settings_));
  if (!has_changed) co_return;
  // If this fails, the disk's own record still keeps the next start from attaching it.
  const Status status = co_await save(id_);
  if (!status.ok()) log_warning("{}", status.message());
}

}  // namespace tenure
