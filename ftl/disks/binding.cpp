#include "ftl/disks/binding.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <chrono>
#include <iterator>

#include "base/log.h"
#include "base/text.h"
#include "ftl/disks/fingerprint.h"
#include "ftl/disks/history.h"
#include "ftl/disks/pairing.h"
#include "ftl/disks/recognition.h"
#include "ftl/disks/volume.h"
#include "ftl/format/superblock.h"
#include "io/custody.h"

namespace tenure {
namespace {

using Trust = Binding::Trust;

/// For comparing clean blocks that other signs have vouched for already.
constexpr Duration kSpotCheckTime = std::chrono::milliseconds(250);
/// Of more blocks it would see too few to be worth the wait.
constexpr uint64_t kMostSpotChecked = 1U << 17U;

class Binder {
 public:
  Binder(Loop& loop, const LogImage& image, CacheId cache, const CacheOptions& options,
         Ledger& ledger)
      : loop_(loop),
        image_(image),
        logs_{LogProgress{image.last.epoch, image.end}},
        cache_(cache),
        options_(options),
        ledger_(ledger) {
    for (const auto& volume : image.volumes) {
      if (volume) volumes_.push_back(volume->record);
    }
  }

  Task<Result<std::vector<Binding>>> run(const std::vector<Backing>& disks) {
    Result<std::vector<Binding>> paired = pair_disks(volumes_, disks, options_);
    if (!paired.ok()) co_return paired.status();
    const bool has_stranger = std::ranges::count(*paired, true, &Binding::is_new) > 0;
    for (Binding& binding : *paired) {
      if (binding.disk.device != nullptr) continue;
      const Status status = co_await weigh_missing(binding, has_stranger);
      if (!status.ok()) co_return refuse(binding.record.name, status);
    }
    check_time_ = options_.verify_time / std::max<int64_t>(1, std::ssize(disks));
    for (Binding& binding : *paired) {
      if (binding.disk.device == nullptr) continue;
      const Status status = co_await weigh(binding);
      if (!status.ok()) co_return refuse(binding.disk.name, status);
    }
    co_return paired;
  }

 private:
  [[nodiscard]] Status refuse(const std::string& name, Status why) const {
    options_.on_refusal(name);
    return why;
  }

  [[nodiscard]] Bytes dirty_of(const Binding& binding) const {
    const auto& volume = image_.volumes[raw(binding.record.id)];
    return blocks_to_bytes(volume ? volume->dirty : 0);
  }

  Task<Status> look_up(const std::string& identity, Binding& binding, DiskFindings& found) {
    Result<std::optional<LedgerEntry>> entry = co_await ledger_.load(identity);
    if (!entry.ok()) co_return entry.status();
    found.entry = *entry;
    const auto volume = binding.is_new ? std::nullopt : std::optional(binding.record.id);
    found.history = judge_history(found.entry, cache_, volume, logs_);
    if (found.entry && found.entry->cache == cache_) {
      binding.last_epoch = std::max(binding.last_epoch, found.entry->epoch);
      for (const LogProgress log : found.entry->reached) {
        binding.last_epoch = std::max(binding.last_epoch, log.epoch);
      }
    }
    co_return Status();
  }

  [[nodiscard]] static Status older_copy(const std::string& disk) {
    return {ESTALE,
            fmt::format("this is an older copy of the cache, or its log has lost its end: "
                        "a later state may hold dirty data of {}, so use the newest copy. If "
                        "that is lost, `tenure detach --force` loses its dirty data and "
                        "keeps the disk as it is, and `tenure flush --force` writes this "
                        "copy's dirty data, which can overwrite newer data",
                        disk)};
  }

  Task<Status> weigh_missing(Binding& binding, bool has_stranger) {
    const VolumeRecord& record = binding.record;
    DiskFindings found;
    TENURE_CO_TRY(look_up(record.identity, binding, found));
    const bool is_released = found.history == History::kReleased;
    // A volume that is awaited keeps its name from other disks, although its blocks are void.
    const bool stays = is_released && options_.awaited.contains(record.name) &&
                       dirty_of(binding) == 0_B && !found.entry->is_parted();
    // A crash may come between this start's new epoch, which would void the entry, and the
    // unbinding.
    const bool may_lapse = is_released && (!found.entry->is_released() || found.entry->epoch != 0);
    if (stays || (may_lapse && options_.replace.empty())) {
      binding.first_entry = found.entry;
      binding.first_entry->missed_writes = true;
    }
    if (options_.forget_missing || is_released) {
      binding.trust = stays ? Trust::kDirtyOnly : Trust::kNothing;
      co_return Status();
    }
    const Bytes dirty = dirty_of(binding);
    if ((!options_.offline || has_stranger) && !options_.awaited.contains(record.name)) {
      co_return Status(
          ENXIO,
          fmt::format("the cache is bound to another disk, \"{0}\" ({1}), {2}: give that disk "
                      "too. If it was copied or has a new address, give `--backing {0}=NEW "
                      "--replace {0}`. If it is lost, `tenure detach --missing` forgets it{3}",
                      record.name, record.identity,
                      dirty > 0_B ? "and holds " + format_bytes(dirty) + " that it lacks"
                                  : "which has all its data",
                      dirty > 0_B ? ", and loses that data" : ""));
    }
    if (Status status = check_log(binding, found); !status.ok()) co_return status;
    if (dirty > 0_B && options_.offline) {
      log_warning("the disk of \"{}\" is not given, so its {} of dirty data stay on the cache",
                  record.name, format_bytes(dirty));
    }
    // Any other entry is left behind by this start, which then counts as one made elsewhere.
    if (found.history == History::kCurrent || found.history == History::kMissedWrites) {
      binding.first_entry = found.entry;
    }
    // This start would hide from the next that the volume's records are incomplete.
    if (binding.first_entry && image_.lost_pages > 0) binding.first_entry->missed_writes = true;
    if (!binding.first_entry || image_.lost_pages > 0) binding.trust = Trust::kDirtyOnly;
    co_return Status();
  }

  Task<Status> weigh(Binding& binding) {
    Device& device = *binding.disk.device;
    DiskFindings found{.dirty = dirty_of(binding)};
    TENURE_CO_TRY(look_up(device.info().identity, binding, found));
    if (Status status = check_other_cache(binding, found); !status.ok()) co_return status;
    if (Status status = check_note(binding, found); !status.ok()) co_return status;
    if (device.info().identity != binding.record.identity) {
      TENURE_CO_TRY(add_history_of_original(binding, found));
    }
    if (Status status = check_log(binding, found); !status.ok()) co_return status;
    if (device.info().holds_data) {
      if (binding.is_new || device.info().identity != binding.record.identity) {
        TENURE_CO_TRY(refuse_a_cache(device));
      }
      found.survey = co_await options_.survey(device);
      binding.evidence = co_await gather_evidence(device, found.survey);
    }
    if (binding.is_new || found.history == History::kReleased) {
      if (!binding.is_new) TENURE_CO_TRY(check_released(binding, found));
      binding.trust = Trust::kNothing;
    } else {
      TENURE_CO_TRY(examine(binding, found));
    }
    if (!binding.is_new) binding.first_entry = first_entry(binding, found);
    co_return Status();
  }

  static Task<Status> refuse_a_cache(Device& disk) {
    const Result<Superblock> cache = co_await read_superblock(disk);
    const int code = cache.status().code();
    if (!cache.ok() && code != ENOTSUP && code != EBADMSG) co_return Status();
    co_return Status(EINVAL,
                     fmt::format("{} is a Tenure cache, and cannot be a backing disk: check "
                                 "the path. Zeroing its first MiB makes it a disk, and "
                                 "loses any dirty data in it",
                                 disk.info().name));
  }

  [[nodiscard]] Status check_other_cache(const Binding& binding, const DiskFindings& found) const {
    if (!found.entry || found.history != History::kOtherCache) return {};
    const DeviceInfo& disk = binding.disk.device->info();
    const std::string other = to_string(found.entry->cache);
    const bool replaces = disk.identity != binding.record.identity;
    if (found.entry->may_be_dirty && (replaces || binding.is_new || !options_.force)) {
      return {EBUSY, fmt::format("cache {} may hold dirty data of {}: detach the disk from that "
                                 "cache first. If that cache is gone, `tenure detach --force "
                                 "--backing` frees the disk and loses that data",
                                 other, disk.name)};
    }
    if (!replaces || found.entry->is_released()) return {};
    return {ENXIO, fmt::format("{} is a disk of cache {}, so it is not taken for that of \"{}\": "
                               "check the path, or detach it from that cache first",
                               disk.name, other, binding.record.name)};
  }

  /// The state directory may have been copied or set back together with the cache. A disk's own
  /// note still knows how far the newest copy has come.
  [[nodiscard]] Status check_note(Binding& binding, DiskFindings& found) const {
    const DeviceInfo& disk = binding.disk.device->info();
    if (!disk.custody) return {};
    const Custody::Tenancy last = disk.custody->findings().last;
    if (last.cache != raw(cache_)) return {};
    for (const auto& log : last.reached)
      binding.last_epoch = std::max(binding.last_epoch, log.first);
    if (options_.part.number >= last.reached.size()) return {};
    const auto [epoch, pages] = last.reached[options_.part.number];
    const LogProgress noted{epoch, pages};
    found.is_behind_note = logs_[0] < noted;
    if (found.history != History::kUnknown && found.entry->cache == cache_ &&
        !found.entry->reached.empty()) {
      // The record is stored before the note. It also gives away a copy whose log has gone further
      // at starts without the disk, and accounts for a log that it has given up.
      const LogProgress recorded = found.entry->reached[0];
      found.is_behind_note = found.history == History::kReleased
                                 ? recorded < noted
                                 : found.is_behind_note || recorded.epoch < epoch;
    }
    const bool forced = options_.force && !binding.is_new;
    return found.is_behind_note && last.may_be_dirty && !forced ? older_copy(disk.name) : Status();
  }

  /// The original may have gone on without the cache before it was copied.
  Task<Status> add_history_of_original(Binding& binding, DiskFindings& found) {
    DiskFindings original;
    TENURE_CO_TRY(look_up(binding.record.identity, binding, original));
    const bool has_own = found.entry && found.entry->cache == cache_ &&
                         found.entry->volume == binding.record.id &&
                         found.history != History::kUnknown;
    if (!has_own) {
      found.entry = original.entry;
      found.history = original.history;
    } else if (original.history != History::kUnknown) {
      found.history = std::max(found.history, original.history);
    }
    co_return Status();
  }

  [[nodiscard]] Status check_log(const Binding& binding, const DiskFindings& found) const {
    if (found.history == History::kReleased) return {};
    const std::string& disk =
        binding.disk.device != nullptr ? binding.disk.device->info().name : binding.record.name;
    const bool may_be_dirty = !found.entry || found.entry->may_be_dirty || dirty_of(binding) > 0_B;
    if (image_.lost_pages > 0 && may_be_dirty && !options_.force) {
      return {EBADMSG,
              fmt::format("the cache's metadata is damaged ({} flushed pages are lost), and it may "
                          "hold dirty data of {}: `tenure check` lists what is left, and `tenure "
                          "flush --force` writes that out, which can overwrite newer data",
                          image_.lost_pages, disk)};
    }
    const bool forced = options_.force && !binding.is_new;
    return found.history == History::kOlderCopy && !forced ? older_copy(disk) : Status();
  }

  Task<Status> examine(Binding& binding, DiskFindings& found) {
    using Host = DiskSigns::Host;
    Device& device = *binding.disk.device;
    if (usable_size(device.info()) < binding.record.size) {
      co_return Status(EINVAL,
                       fmt::format("{} has shrunk from {} to {}, or is another disk: restore "
                                   "its size, then detach it before you shrink it",
                                   device.info().name, format_bytes(binding.record.size),
                                   format_bytes(device.info().size)));
    }
    if (!device.info().holds_data) co_return Status();
    found.log_is_whole = image_.lost_pages == 0 && found.history != History::kMissedWrites &&
                         found.history != History::kOlderCopy;
    found.signs = co_await read_signs(device, binding.record, binding.evidence);
    const bool is_proven = heed_custody(binding, found);
    // After a crash, only the ledger or the host can say that the cache missed no write.
    const bool is_shown =
        is_proven && (found.signs.host == Host::kUnwritten || found.signs.host == Host::kUntouched);
    const bool vouched = found.log_is_whole &&
                         (found.history != History::kUnknown || image_.last.stopped || is_shown);
    if (vouched) found.clean = co_await sample_clean_blocks(device, image_, binding.record.id);
    binding.had_other_cache = found.history == History::kOtherCache;
    binding.changed |= binding.had_other_cache || found.clean.different > 0 ||
                       (found.log_is_whole && found.signs.show_change());
    TENURE_CO_TRY(check_same_disk(binding, found, volumes_, options_.force));
    if (vouched && !binding.changed) co_await check_clean(binding, found);
    if (Status status = check_dirty(binding, found.history, is_shown); !status.ok())
      co_return status;
    if (binding.changed || !vouched) {
      log_warning("{} {}, so the cache's clean blocks for it are dropped", device.info().name,
                  binding.changed ? "was changed while Tenure was stopped"
                                  : "may have taken writes that the cache missed");
      binding.trust = Trust::kDirtyOnly;
    }
    co_return Status();
  }

  /// A disk with a lock knows who has written it, even while the cache was writing it too. False
  /// if that leaves open whether this is the newest copy of the cache.
  bool heed_custody(Binding& binding, DiskFindings& found) const {
    const DeviceInfo& disk = binding.disk.device->info();
    if (!disk.custody || disk.identity != binding.record.identity) return true;
    const Custody::Findings told = disk.custody->findings();
    binding.changed = told.others == Custody::Others::kMayHaveWritten || disk.custody->is_lost();
    binding.changed |= found.log_is_whole && found.is_behind_note;
    if (told.others == Custody::Others::kNone && !binding.changed)
      found.signs.host = DiskSigns::Host::kUntouched;
    return image_.last.stopped;
  }

  Task<Status> check_released(const Binding& binding, DiskFindings& found) const {
    TENURE_CO_TRY(check_released_disk(binding, found, volumes_));
    const Bytes dirty = dirty_of(binding);
    log_warning("{} went on without this state of the cache, which starts cold for it{}",
                binding.disk.device->info().name,
                dirty > 0_B ? " and drops " + format_bytes(dirty) + " of outdated dirty data" : "");
    co_return Status();
  }

  /// Compares clean blocks with the disk, for long unless other signs vouch for all of them.
  Task<> check_clean(Binding& binding, const DiskFindings& found) {
    if (binding.disk.stayed_open) co_return;
    const DiskEvidence then = DiskEvidence::decode(binding.record.evidence);
    for (const DiskSurvey::Tenant& tenant : found.survey.tenants) {
      const std::optional<uint32_t> before = then.checksum_of(tenant.superblock);
      if (found.history == History::kCurrent && before &&
          before == binding.evidence.checksum_of(tenant.superblock)) {
        std::ranges::copy(tenant.extents, std::back_inserter(binding.unmounted));
      }
    }
    std::ranges::sort(binding.unmounted, {}, &Extent::offset);
    const bool is_sure = found.signs.host == DiskSigns::Host::kUntouched || options_.trust_disks;
    const bool is_vouched_for = is_sure || is_mostly_vouched_for(binding);
    const bool is_small = image_.volumes[raw(binding.record.id)].value().cached <= kMostSpotChecked;
    const Duration time = !is_vouched_for ? check_time_ : is_small ? kSpotCheckTime : Duration(0);
    const CleanBlockCheck check =
        co_await check_clean_blocks(loop_, *binding.disk.device, image_, binding.record.id,
                                    loop_.now() + std::min(time, check_time_));
    binding.changed = check.differs;
    if (is_sure || check.differs) co_return;
    binding.unchecked_from = check.unchecked_from;
    if (!check.unchecked_from || is_vouched_for) co_return;
    log_warning(
        "nothing shows that all of {} is unchanged, and not every cached block could be "
        "compared with it, so the rest are dropped; see --verify-time and --trust-disks",
        binding.disk.device->info().name);
  }

  /// Whether so few clean blocks lie outside the unmounted filesystems that it is cheaper to drop
  /// them than to wait for a comparison.
  [[nodiscard]] bool is_mostly_vouched_for(Binding binding) const {
    if (binding.unmounted.empty()) return false;
    binding.unchecked_from = Slot{};
    uint64_t inside = 0;
    uint64_t outside = 0;
    for (Slot slot{}; raw(slot) < image_.index.slots(); slot = slot + 1) {
      const BlockIndex::Entry& entry = image_.index[slot];
      if (!entry.used() || entry.dirty || entry.key().volume() != binding.record.id) continue;
      ++(binding.vouches_for(slot, entry.key()) ? inside : outside);
    }
    return outside <= inside / 100;
  }

  [[nodiscard]] Status check_dirty(const Binding& binding, History history, bool is_shown) const {
    const Bytes dirty = dirty_of(binding);
    if (dirty == 0_B || options_.force) return {};
    const std::string& disk = binding.disk.device->info().name;
    if (binding.changed) {
      return {ESTALE,
              fmt::format("{} was changed while the cache held {} of dirty data for it, and "
                          "one of the two must be lost: `tenure flush --force` writes the "
                          "dirty data over the changes, and `tenure detach --force` gives "
                          "it up",
                          disk, format_bytes(dirty))};
    }
    if (history != History::kUnknown || is_shown) return {};
    return {ESTALE, fmt::format("the state directory has no record of {} with this cache, so the "
                                "cache's {} of dirty data may be older than the disk: give the "
                                "--state-dir that the daemon used. If that is lost, `tenure flush "
                                "--force` writes the data out, which can overwrite newer data, and "
                                "`tenure detach --force` loses it",
                                disk, format_bytes(dirty))};
  }

  // The first new log page hides the evidence that made blocks untrusted. So the verdict goes into
  // the ledger before it, in case a crash comes before the blocks are dropped.
  [[nodiscard]] LedgerEntry first_entry(const Binding& binding, const DiskFindings& found) const {
    const bool stays_dirty = binding.trust != Trust::kNothing && dirty_of(binding) > 0_B;
    LedgerEntry entry{.cache = cache_,
                      .may_be_dirty = stays_dirty,
                      .missed_writes = binding.trust != Trust::kAll,
                      .volume = binding.record.id,
                      .reached = {logs_.begin(), logs_.end()}};
    if (found.entry && found.history == History::kOlderCopy) {
      entry.may_be_dirty = true;
      entry.reached = found.entry->reached;
    }
    return entry;
  }

  Loop& loop_;
  const LogImage& image_;
  std::array<LogProgress, 1> logs_;
  CacheId cache_;
  const CacheOptions& options_;
  Ledger& ledger_;
  std::vector<VolumeRecord> volumes_;
  Duration check_time_{};  // For each disk.
};

}  // namespace

bool Binding::vouches_for(Slot slot, BlockKey key) const {
  if (!unchecked_from || slot < *unchecked_from) return true;
  const auto after = std::ranges::upper_bound(unmounted, key.offset(), {}, &Extent::offset);
  return after != unmounted.begin() && key.offset() + blocks_to_bytes(1) <= std::prev(after)->end();
}

Task<Result<std::vector<Binding>>> bind_disks(Loop& loop, const LogImage& image, CacheId cache,
                                              std::vector<Backing> disks,
                                              const CacheOptions& options, Ledger& ledger) {
  Binder binder(loop, image, cache, options, ledger);
  co_return co_await binder.run(disks);
}

Task<Result<Binding>> bind_new_disk(Loop& loop, CacheId cache, Backing disk,
                                    const CacheOptions& options, Ledger& ledger) {
  const LogImage blank(Layout::smallest());
  const CacheOptions plain{.survey = options.survey};
  std::vector<Backing> disks(1, disk);
  Result<std::vector<Binding>> bindings =
      co_await bind_disks(loop, blank, cache, std::move(disks), plain, ledger);
  if (!bindings.ok()) co_return bindings.status();
  co_return bindings->front();
}

uint64_t next_epoch(const LogImage& image, const std::vector<Binding>& bindings) {
  uint64_t epoch = image.next_epoch;
  for (const Binding& binding : bindings) epoch = std::max(epoch, binding.last_epoch + 1);
  return epoch;
}

}  // namespace tenure
