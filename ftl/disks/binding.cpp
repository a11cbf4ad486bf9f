#include "ftl/disks/binding.h"

#include <algorithm>
#include <cerrno>

#include "base/log.h"
#include "base/text.h"
#include "ftl/disks/fingerprint.h"
#include "ftl/disks/volume.h"

namespace tenure {
namespace {

using Trust = Binding::Trust;

Status check_disk(const Backing& disk) {
  const DeviceInfo& info = disk.device->info();
  if (disk.name.size() > kMaxNameSize || info.identity.size() > kMaxIdentitySize) {
    return {ENAMETOOLONG, fmt::format("{}: a volume's name may have {} bytes and its identity {}: "
                                      "give a shorter one",
                                      info.name, kMaxNameSize, kMaxIdentitySize)};
  }
  if (usable_size(info).count == 0) {
    return {EINVAL, fmt::format("{} is empty: give it its size first", info.name)};
  }
  if (info.size > BlockKey::kMaxVolumeSize) {
    return {EFBIG, fmt::format("{} is larger than {}, the limit for a backing disk", info.name,
                               format_bytes(BlockKey::kMaxVolumeSize))};
  }
  if (info.zones) {
    return {EINVAL, fmt::format("{} is zoned, which only the cache device may be", info.name)};
  }
  return {};
}

Status check_disks(const std::vector<Backing>& disks) {
  for (auto disk = disks.begin(); disk != disks.end(); ++disk) {
    if (Status status = check_disk(*disk); !status.ok()) return status;
    for (auto earlier = disks.begin(); earlier != disk; ++earlier) {
      if (earlier->name == disk->name) {
        return {EINVAL,
                fmt::format("two disks are named \"{}\": give each a name of its own", disk->name)};
      }
      if (earlier->device->info().identity == disk->device->info().identity) {
        return {EINVAL, fmt::format("{} and {} are the same disk: give it once",
                                    earlier->device->info().name, disk->device->info().name)};
      }
    }
  }
  return {};
}

class Binder {
 public:
  Binder(const LogImage& image, CacheId cache, const CacheOptions& options, Ledger& ledger)
      : image_(image), cache_(cache), options_(options), ledger_(ledger) {}

  Task<Result<std::vector<Binding>>> run(const std::vector<Backing>& disks) {
    if (Status status = match(disks); !status.ok()) co_return status;
    for (Binding& binding : bindings_) {
      const std::string identity = binding.disk.device != nullptr
                                       ? binding.disk.device->info().identity
                                       : binding.record.identity;
      Result<std::optional<LedgerEntry>> entry = co_await ledger_.load(identity);
      if (!entry.ok()) co_return entry.status();
      binding.in_ledger = *entry;
      Status status =
          binding.disk.device != nullptr ? check_ledger(binding) : check_missing(binding);
      if (!status.ok()) co_return status;
      if (binding.disk.device != nullptr && !binding.is_new) TENURE_CO_TRY(weigh(binding));
    }
    co_return std::move(bindings_);
  }

 private:
  Status match(const std::vector<Backing>& disks) {
    std::vector<const LogImage::Volume*> unmatched;
    for (const auto& volume : image_.volumes) {
      if (volume) unmatched.push_back(&*volume);
    }
    const bool pair_anyway =
        options_.force && !options_.forget_missing && unmatched.size() == 1 && disks.size() == 1;
    size_t next_id = 0;
    for (const Backing& disk : disks) {
      const auto known = std::ranges::find_if(unmatched, [&](const LogImage::Volume* volume) {
        return pair_anyway || volume->record.identity == disk.device->info().identity;
      });
      if (known != unmatched.end()) {
        bindings_.push_back({.disk = disk, .record = (*known)->record});
        unmatched.erase(known);
        continue;
      }
      while (next_id < kMaxVolumes && image_.volumes[next_id]) ++next_id;
      if (next_id == kMaxVolumes) {
        return {E2BIG, fmt::format("a cache takes at most {} disks", kMaxVolumes)};
      }
      Binding binding{.disk = disk, .trust = Trust::kNothing, .is_new = true};
      binding.record.id = static_cast<VolumeId>(next_id++);
      binding.record.name = disk.name;
      binding.record.identity = disk.device->info().identity;
      binding.record.size = usable_size(disk.device->info());
      bindings_.push_back(binding);
    }
    for (const LogImage::Volume* volume : unmatched) {
      bindings_.push_back({.record = volume->record, .trust = Trust::kNothing});
    }
    return {};
  }

  [[nodiscard]] Bytes dirty_of(const Binding& binding) const {
    const auto& volume = image_.volumes[raw(binding.record.id)];
    return blocks_to_bytes(volume ? volume->dirty : 0);
  }

  /// Whether the ledger says that the disk has everything and has gone on without this cache.
  [[nodiscard]] bool was_released(const std::optional<LedgerEntry>& entry) const {
    return entry == LedgerEntry{.cache = cache_, .missed_writes = true};
  }

  Status check_missing(const Binding& binding) const {
    if (options_.forget_missing || was_released(binding.in_ledger)) return {};
    const Bytes dirty = dirty_of(binding);
    return {
        ENXIO,
        fmt::format("the cache is bound to another disk, \"{}\" ({}), {}: give that disk too, "
                    "or detach it first, with `tenure detach --missing` if it is lost",
                    binding.record.name, binding.record.identity,
                    dirty.count > 0 ? fmt::format("and holds {} that it lacks", format_bytes(dirty))
                                    : "which has all its data")};
  }

  Status check_ledger(const Binding& binding) const {
    const std::string& disk = binding.disk.device->info().name;
    const std::optional<LedgerEntry>& entry = binding.in_ledger;
    if (options_.force) return {};
    if (entry && entry->cache != cache_ && entry->may_be_dirty) {
      return {EBUSY, fmt::format("cache {} may hold dirty data of {}: detach the disk from that "
                                 "cache first, with `tenure detach --force` if the cache is gone",
                                 to_string(entry->cache), disk)};
    }
    const bool may_be_dirty = !entry || entry->may_be_dirty;
    if (image_.lost_pages > 0 && !was_released(binding.in_ledger) &&
        (may_be_dirty || dirty_of(binding).count > 0)) {
      return {EBADMSG, fmt::format("the cache's metadata is damaged ({} flushed pages are lost), "
                                   "and it may hold dirty data of {}: `tenure check` lists what is "
                                   "left, and `tenure flush --force` writes that out",
                                   image_.lost_pages, disk)};
    }
    return {};
  }

  Task<Status> weigh(Binding& binding) {
    const DeviceInfo& disk = binding.disk.device->info();
    const std::optional<LedgerEntry>& entry = binding.in_ledger;
    bool released = was_released(binding.in_ledger);
    if (!released && disk.identity != binding.record.identity) {
      // A copy stands in for the disk, which may have gone on without the cache before it was
      // copied.
      Result<std::optional<LedgerEntry>> original = co_await ledger_.load(binding.record.identity);
      if (!original.ok()) co_return original.status();
      released = was_released(*original);
    }
    if (released) {
      log_warning("{} went on without the cache, which starts cold for it", disk.name);
      binding.trust = Trust::kNothing;
      co_return Status();
    }
    if (usable_size(disk) < binding.record.size) {
      co_return Status(EINVAL, fmt::format("{} has shrunk from {} to {}: restore its size, then "
                                           "detach it before you shrink it",
                                           disk.name, format_bytes(binding.record.size),
                                           format_bytes(disk.size)));
    }
    // After a crash, only the ledger can say that the cache missed no write.
    const bool vouched =
        image_.lost_pages == 0 && (entry ? !entry->missed_writes : image_.last.stopped);
    binding.changed = (entry && entry->cache != cache_) || disk.identity != binding.record.identity;
    if (!binding.changed) {
      binding.changed =
          co_await disk_has_changed(*binding.disk.device, image_, binding.record, vouched);
    }
    if (binding.changed && dirty_of(binding).count > 0 && !options_.force) {
      co_return Status(ESTALE, fmt::format("{} was changed while the cache held {} of dirty data "
                                           "for it: `tenure flush --force` writes that over the "
                                           "changes, and `tenure detach --force` gives it up",
                                           disk.name, format_bytes(dirty_of(binding))));
    }
    if (binding.changed || !vouched) {
      log_warning("{} {}, so the cache's clean blocks for it are dropped", disk.name,
                  binding.changed ? "was changed while Tenure was stopped"
                                  : "may have taken writes that the cache missed");
      binding.trust = Trust::kDirtyOnly;
    }
    co_return Status();
  }

  const LogImage& image_;
  CacheId cache_;
  const CacheOptions& options_;
  Ledger& ledger_;
  std::vector<Binding> bindings_;
};

}  // namespace

Task<Result<std::vector<Binding>>> bind_disks(const LogImage& image, CacheId cache,
                                              std::vector<Backing> disks,
                                              const CacheOptions& options, Ledger& ledger) {
  if (Status status = check_disks(disks); !status.ok()) co_return status;
  Binder binder(image, cache, options, ledger);
  co_return co_await binder.run(disks);
}

}  // namespace tenure
