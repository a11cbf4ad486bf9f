// How the changes to a running daemon are kept, and applied again at the next start.

#include <algorithm>

#include "base/log.h"
#include "config/live_settings.h"
#include "daemon/steward.h"

namespace tenure {

Steward::Steward(EventLoop& loop, const Settings& configured, Settings& settings,
                 CacheDevices& devices, StateDirectory& state)
    : loop_(loop),
      configured_(configured),
      settings_(settings),
      devices_(devices),
      state_(state),
      id_(devices.members().id),
      changes_(LiveChanges::load(state, id_)),
      saving_(loop) {
  const LiveChanges on_record = changes_;
  inherit_from_earlier_cache();
  restore_disks();
  for (const Backing& disk : devices_.backings())
    loop_.run(pass_device_on(disk.device->info().identity));

  check_volume_settings(settings_);
  if (changes_ == on_record) return;
  if (const Status status = loop_.run(save(id_)); !status.ok()) log_warning("{}", status.message());
}

// The SSD may have been exchanged, or formatted again, while the daemon was stopped.
void Steward::inherit_from_earlier_cache() {
  for (const Backing& disk : devices_.backings()) {
    Result<std::optional<LedgerEntry>> entry = loop_.run(state_.load(disk.device->info().identity));
    if (!entry.ok() || !*entry) continue;
    if (!(*entry)->is_parted()) {
      if ((*entry)->cache != id_ && changes_ == LiveChanges())
        changes_ = LiveChanges::load(state_, (*entry)->cache);
    } else if ((*entry)->cache == id_) {
      log_warning("{} was detached, and is attached again because the configuration has it",
                  disk.device->info().name);
    }
  }
}

void Steward::restore_disks() {
  std::vector<BackingSetting> restored;
  for (const LiveChanges::Disk& disk : std::exchange(changes_.attached, {})) {
    const auto is_it = [&](const BackingSetting& each) {
      return each.name == disk.name || same_device(each.location, disk.location);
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
  for (const BackingSetting& disk : restored)
    devices_.add_or_await(disk, settings_.options_of(disk.name).read_only);
}

void Steward::restore_values() {
  for (const auto& [key, value] : std::exchange(changes_.values, {})) {
    const std::string volume = volume_of_key(key);
    if (!volume.empty() &&
        std::ranges::count(settings_.backings, volume, &BackingSetting::name) == 0)
      continue;
    const std::string now = live_value(configured_, key);
    if (now == value.configured && !volume.empty()) {
      log_warning("{} is {}, as it was set while running, and not {} as configured", key,
                  value.live, now);
      set_live_value(settings_, key, value.live);
      changes_.values[key] = value;
    } else if (now != value.live) {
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

std::vector<Backing> Steward::backings() const {
  std::vector<Backing> disks = devices_.backings();
  for (Backing& disk : disks) disk.options = settings_.options_of(disk.name);
  return disks;
}

CacheOptions Steward::options() const {
  CacheOptions options = cache_options(settings_);
  for (const auto& [name, disk] : devices_.awaited) {
    const bool was_attached =
        std::ranges::count(changes_.attached, name, &LiveChanges::Disk::name) > 0;
    options.awaited[name] = was_attached ? Status() : disk.why;
  }
  return options;
}

void Steward::take_over(Running running) {
  running_ = running;
  if (devices_.awaited.contains(configured_.backings.front().name))
    running_.nbd->set_default(std::nullopt);
  for (const auto& [name, disk] : devices_.awaited)
    log_error("volume {} is served once its disk is there: {}", name, disk.why.message());
}

void Steward::note_values(const Settings& next, const std::vector<std::string>& keys,
                          ChangeNotice& notice) {
  for (const std::string& key : keys) {
    const LiveChanges::Value value{live_value(configured_, key), live_value(next, key)};
    changes_.values.erase(key);
    if (value.live == value.configured) continue;
    changes_.values[key] = value;
    notice.config_lines.push_back(config_line(next, key));
  }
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
  bool is_configured = false;
  for (const DetachOutcome::Volume& volume : outcome.volumes) {
    if (!volume.detached()) continue;
    const std::string& name = volume.stats.name;
    former_disks_[name] = volume.stats.identity;
    is_configured |= std::ranges::count(configured_.backings, name, &BackingSetting::name) > 0;
    std::erase_if(settings_.backings,
                  [&](const BackingSetting& each) { return each.name == name; });
    settings_.volumes.erase(name);
    drop_volume(name);
  }
  if (is_configured && !settings_.backings.empty())
    outcome.config_lines.push_back(backing_config_line(settings_));
  if (changes_ == before) co_return;
  // If this fails, the disk's own record still keeps the next start from attaching it.
  const Status status = co_await save(id_);
  if (!status.ok()) log_warning("{}", status.message());
}

}  // namespace tenure
