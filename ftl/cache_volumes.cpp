// How a running Cache takes on volumes and changes them.

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>

#include "ftl/cache.h"
#include "ftl/disks/volume.h"
#include "ftl/shards/continuity.h"
#include "ftl/shards/joint_binding.h"

namespace tenure {
namespace {

Task<Status> grow_part(Shard& shard, SharedVolume::Part& part, Bytes size) {
  if (part.port) part.port->resize(size);
  co_await shard.grow(part.id);
  co_return Status();
}

Task<bool> agree_at_once(bool /*yes*/) { co_return true; }

// The volume has had no request, so nothing can be lost.
Task<Status> withdraw_part(Shard& shard, VolumeId id) {
  const Shard::Agreement agree = agree_at_once;
  static_cast<void>(co_await shard.detach(id, true, agree));
  co_return Status();
}

/// One for each shard, or none if some shard has used all of its own.
std::vector<VolumeId> unused_ids(const ShardSet& set) {
  std::vector<VolumeId> ids;
  for (size_t shard = 0; shard < set.shards.size(); ++shard) {
    set.loop_of(shard).call_and_wait([&] {
      if (const std::optional<VolumeId> id = set.shards[shard]->unused_id()) ids.push_back(*id);
    });
  }
  if (ids.size() < set.shards.size() || set.volumes.size() >= kMaxVolumes) ids.clear();
  return ids;
}

/// Whether the disk is that of an awaited volume. An error if it clashes with any volume.
Result<bool> is_awaited(const CacheStats& stats, const Backing& disk) {
  const DeviceInfo& info = disk.device->info();
  for (const std::vector<VolumeStats>* list : {&stats.volumes, &stats.absent}) {
    for (const VolumeStats& volume : *list) {
      const bool same_disk = volume.identity == info.identity;
      const bool same_name = volume.name == disk.name;
      if (same_disk && same_name && list == &stats.absent) return true;
      if (same_disk)
        return Status(
            EEXIST, fmt::format("{} is the disk of volume \"{}\" already", info.name, volume.name));
      if (!same_name) continue;
      return Status(
          EEXIST, fmt::format("the name \"{}\" belongs to another disk ({}): give {} another name",
                              volume.name, volume.identity, info.name));
    }
  }
  if (stats.volumes.size() + stats.absent.size() >= kMaxVolumes)
    return Status(E2BIG, fmt::format("a cache takes at most {} disks", kMaxVolumes));
  return false;
}

}  // namespace

// Write-back is refused if the ledger cannot record it. Then no shard may take it.
Task<Status> Cache::set_mode(Mode mode) {
  const Mode before = std::exchange(set_->options.mode, mode);
  std::vector<std::optional<Mode>> own;
  for (const auto& volume : set_->volumes) own.push_back(std::exchange(volume->options.mode, {}));
  Status status = co_await set_->configure_volumes();
  if (status.ok() || mode != Mode::kWriteBack) co_return status;
  set_->options.mode = before;
  for (size_t i = 0; i < own.size(); ++i) set_->volumes[i]->options.mode = own[i];
  status.update(co_await set_->configure_volumes());
  co_return status;
}

Task<Status> Cache::set_options(VolumeId id, VolumeOptions options) {
  SharedVolume* const volume = set_->find(id);
  if (volume == nullptr || volume->detached) co_return Status(ENODEV, "the volume is not attached");
  const std::vector<SharedVolume*> only(1, volume);
  const VolumeOptions before = std::exchange(volume->options, options);
  Status status = co_await set_->configure_volumes(only);
  if (status.ok() || set_->options_of(*volume).mode != Mode::kWriteBack) co_return status;
  volume->options = before;
  status.update(co_await set_->configure_volumes(only));
  co_return status;
}

Task<Status> Cache::grow(VolumeId id) {
  SharedVolume* const volume = set_->find(id);
  if (volume == nullptr || volume->detached) co_return Status(ENODEV, "the volume is not attached");
  const DeviceInfo info = volume->device.info();
  if (info.size > BlockKey::kMaxVolumeSize)
    co_return Status(EFBIG, info.name + " has grown beyond the limit for a backing disk");
  if (usable_size(info) <= size(id)) co_return Status();
  const auto grow = [&](size_t shard) {
    return grow_part(*set_->shards[shard], volume->parts[shard], info.size);
  };
  TENURE_CO_TRY(set_->on_all(grow));
  volume->size = usable_size(info);
  co_return Status();
}

VolumeId Cache::new_id() {
  const auto is_free = [](const SharedVolume* volume) {
    return volume == nullptr || volume->detached;
  };
  const auto place =
      static_cast<uint32_t>(std::ranges::find_if(set_->by_id, is_free) - set_->by_id.begin());
  TENURE_CHECK(place < kMaxVolumes);
  return VolumeId{place + kMaxVolumes * ++continuity_->generation};
}

Task<Result<VolumeId>> Cache::attach(Backing disk) {
  const Mutex::Guard guard = co_await continuity_->changes.lock();
  if (continuity_->stopping || !set_) co_return Status(ESHUTDOWN, "the cache is stopping");
  Result<bool> awaited = is_awaited(stats(), disk);
  if (!awaited.ok()) co_return awaited.status();
  // What the cache holds for the disk must be judged from the log, as at any start.
  if (*awaited) {
    TENURE_CO_TRY(reopen_with(disk));
    co_return set_->volumes.back()->id;
  }
  if (!members().has_any() && set_->options.awaited.contains(disk.name))
    TENURE_CO_TRY(check_servable_without_ssds(*set_, *disk.device));
  // An engine uses an id only once, since old requests and tasks may still know it.
  if (unused_ids(*set_).empty()) TENURE_CO_TRY(reopen_with(std::nullopt));
  co_return co_await add_disk(disk);
}

Task<Result<VolumeId>> Cache::add_disk(Backing disk) {
  ShardSet& set = *set_;
  const std::vector<VolumeId> ids = unused_ids(set);
  if (ids.empty()) co_return Status(E2BIG, "the cache has no room for another disk");
  Result<Binding> binding = co_await bind_one_more(set, disk);
  if (!binding.ok()) co_return binding.status();

  SharedVolume& volume = *set.volumes.emplace_back(std::make_unique<SharedVolume>(
      set.home, disk, set.options.disk_cost, ids.size(), set.loops.size()));
  std::vector<Binding> parts(ids.size(), *binding);
  for (size_t shard = 0; shard < ids.size(); ++shard) {
    parts[shard].record.id = volume.parts[shard].id = ids[shard];
    parts[shard].disk = set.backing_of(volume, shard);
  }
  const auto attach = [&](size_t shard) { return set.shards[shard]->attach(parts[shard]); };
  Status status = co_await set.on_all(attach);
  if (status.ok()) {
    set.publish(volume, new_id());
    set.options.awaited.erase(volume.name);
    co_return volume.id;
  }
  const auto withdraw = [&](size_t shard) { return withdraw_part(*set.shards[shard], ids[shard]); };
  status.update(co_await set.on_all(withdraw));
  volume.detached = true;
  for (SharedVolume::Part& part : volume.parts) part.id = VolumeId{kMaxVolumes};
  co_return status;
}

}  // namespace tenure
