#include "ftl/shards/joint_binding.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <iterator>
#include <map>
#include <utility>

#include "ftl/disks/history.h"
#include "ftl/disks/pairing.h"

namespace tenure {
namespace {

/// What one shard's log says about a disk.
struct Testimony {
  size_t shard = 0;
  LogImage::Volume* volume = nullptr;
  History history = History::kUnknown;
  /// The log has followed all of the shard's own writes to the disk, so its evidence holds.
  bool is_whole = false;
};

using Testimonies = std::map<std::string, std::vector<Testimony>>;  // By the disk's identity.

bool is_off_record(const std::vector<Testimony>& testimonies) {
  return std::ranges::count(testimonies, History::kUnknown, &Testimony::history) > 0;
}

// Each shard withdraws its write mark before it writes. So if all have one, the latest holds. But
// without a record, one that has an older mark may be an older copy.
std::optional<WriteMark> common_mark(const std::vector<DiskEvidence>& all, bool must_agree) {
  const auto counts = [](const WriteMark& mark) { return std::pair(mark.writes, mark.touches); };
  std::optional<WriteMark> latest;
  for (const DiskEvidence& each : all) {
    if (!each.mark || (latest && latest->scope != each.mark->scope)) return std::nullopt;
    if (latest && must_agree && counts(*latest) != counts(*each.mark)) return std::nullopt;
    if (!latest || counts(*each.mark) > counts(*latest)) latest = each.mark;
  }
  return latest;
}

void put_in_order(std::vector<Landmark>& landmarks) {
  std::ranges::sort(landmarks, {}, &Landmark::block);
  landmarks.resize(std::min(landmarks.size(), DiskEvidence::kMaxLandmarks));
}

/// Gives each shard what all of them know about one disk, so that they reach one verdict. What a
/// shard noted at a clean stop holds for the whole disk; at any other time, for its own stripes.
void pool_evidence(const std::vector<Testimony>& testimonies,
                   const std::vector<CacheOptions>& options) {
  const bool stopped = std::ranges::all_of(testimonies, [](const Testimony& each) {
    return !each.is_whole || each.volume->record.fingerprint;
  });
  DiskEvidence pooled;
  std::vector<DiskEvidence> whole;
  std::vector<Landmark> doubtful;  // They still help to tell one disk from another.
  uint64_t dirty = 0;
  for (const Testimony& each : testimonies) {
    if (each.history != History::kReleased) dirty += each.volume->dirty;
    const DiskEvidence own = DiskEvidence::decode(each.volume->record.evidence);
    const auto owns = [&](const Landmark& landmark) {
      return options[each.shard].part.owns(landmark.block);
    };
    if (!each.is_whole) {
      std::ranges::copy_if(own.landmarks, std::back_inserter(doubtful), owns);
      continue;
    }
    whole.push_back(own);
    pooled.uuid = whole.size() == 1 || pooled.uuid == own.uuid ? own.uuid : 0;
    for (const Landmark& landmark : own.landmarks) {
      if (stopped ? whole.size() == 1 : owns(landmark)) pooled.landmarks.push_back(landmark);
    }
  }
  put_in_order(pooled.landmarks);
  if (stopped || whole.size() == options.size()) {
    pooled.mark = common_mark(whole, is_off_record(testimonies));
  } else {
    pooled.uuid = 0;
  }
  DiskEvidence for_others = pooled;
  if (!stopped || whole.empty())
    std::ranges::copy(doubtful, std::back_inserter(for_others.landmarks));
  put_in_order(for_others.landmarks);
  for (const Testimony& each : testimonies) {
    each.volume->record.evidence = (each.is_whole ? pooled : for_others).encode();
    if (!stopped || !each.is_whole) each.volume->record.fingerprint.reset();
    if (each.is_whole) each.volume->dirty = dirty;
  }
}

Task<Status> hear_shards(ShardSet& set, std::vector<Shard::Found>& found, Testimonies& heard) {
  for (size_t shard = 0; shard < found.size(); ++shard) {
    LogImage& image = *found[shard].image;
    const LogProgress progress{image.last.epoch, image.end};
    for (std::optional<LogImage::Volume>& volume : image.volumes) {
      if (!volume) continue;
      Result<std::optional<LedgerEntry>> entry =
          co_await set.ledger.of(shard).load(volume->record.identity);
      if (!entry.ok()) co_return entry.status();
      const History history =
          judge_history(*entry, set.slices.members().id, volume->record.id, {&progress, 1});
      const bool followed = history == History::kCurrent || history == History::kUnknown ||
                            history == History::kOtherCache;
      heard[volume->record.identity].push_back(
          {shard, &*volume, history, followed && image.lost_pages == 0});
    }
  }
  co_return Status();
}

/// The row of a shard that has no SSD. It must hold for whatever state of that turns up later.
LedgerEntry absent_row(CacheId cache, const std::optional<LedgerEntry>& known, bool may_be_dirty) {
  LedgerEntry row = known.value_or(LedgerEntry{.cache = cache});
  row.may_be_dirty = may_be_dirty;
  row.missed_writes = true;
  row.reached.resize(1);
  // No copy of it may take that epoch again.
  if (!may_be_dirty) row.reached[0] = std::max(row.reached[0], {std::exchange(row.epoch, 0), 0});
  return row;
}

/// A shard with no SSD passes its stripes through. If it may hold dirty data, only a command that
/// serves no client can go on.
Task<Status> bind_absent(ShardSet& set, size_t shard, const std::vector<Binding>& model,
                         Testimonies& heard, std::vector<Binding>& bindings) {
  const CacheId cache = set.slices.members().id;
  for (size_t i = 0; i < set.volumes.size(); ++i) {
    SharedVolume& volume = *set.volumes[i];
    const DeviceInfo& disk = volume.device.info();
    Result<std::optional<LedgerEntry>> entry =
        co_await set.ledger.of(shard).load(model[i].record.identity);
    if (!entry.ok()) co_return entry.status();
    if (*entry && (*entry)->cache != cache) entry->reset();
    const bool was_clean =
        *entry ? !(*entry)->may_be_dirty && !is_off_record(heard[model[i].record.identity])
               : model[i].is_new;
    if (!was_clean) {
      volume.stranded = Status(
          ENXIO, fmt::format("member {} of the cache cannot be used ({}), and it may hold dirty "
                             "data of {}: bring it back. If it is lost, `tenure flush` "
                             "writes out what the others hold; after that, `tenure detach --force "
                             "--backing` frees the disk and loses the rest",
                             set.plan().member_of(shard) + 1, set.slices.absence(shard).message(),
                             disk.name));
      if (!set.options.offline) co_return volume.stranded;
    }
    Binding& binding = bindings.emplace_back(Binding{
        .disk = set.backing_of(volume, shard), .trust = Binding::Trust::kNothing, .is_new = true});
    binding.record = {.id = model[i].record.id,
                      .name = volume.name,
                      .identity = disk.identity,
                      .size = volume.size};
    binding.first_entry = absent_row(cache, *entry, !was_clean);
    set.ledger.pin(shard, disk.identity, *binding.first_entry);
  }
  co_return Status();
}

// One shard's clean blocks may be all that shows a change. No shard has dirty data then, or that
// one would have refused.
void spread_distrust(std::vector<Shard::Found>& found, size_t disk) {
  if (std::ranges::none_of(found,
                           [&](const Shard::Found& each) { return each.bindings[disk].changed; }))
    return;
  for (Shard::Found& each : found) {
    Binding& binding = each.bindings[disk];
    if (binding.trust != Binding::Trust::kAll) continue;
    binding.trust = Binding::Trust::kDirtyOnly;
    if (binding.first_entry) binding.first_entry->missed_writes = true;
  }
}

Status report_changed_disks(const ShardSet& set, const std::vector<Shard::Found>& found) {
  Status status;
  if (!set.options.on_changed_disk) return status;
  for (const Shard::Found& each : found) {
    for (const Binding& binding : each.bindings) {
      if (binding.changed && !binding.had_other_cache)
        status.update(set.options.on_changed_disk(binding.identity()));
    }
  }
  return status;
}

std::vector<Backing> backings_for(const ShardSet& set, size_t shard) {
  std::vector<Backing> disks;
  for (const auto& volume : set.volumes) disks.push_back(set.backing_of(*volume, shard));
  return disks;
}

Task<Status> bind_without_ssds(ShardSet& set, std::vector<Binding>& bindings) {
  Result<std::vector<Binding>> model = pair_disks({}, backings_for(set, 0), set.options);
  if (!model.ok()) co_return model.status();
  for (const Binding& binding : *model)
    TENURE_CO_TRY(check_servable_without_ssds(set, *binding.disk.device));
  Testimonies none;
  TENURE_CO_TRY(bind_absent(set, 0, *model, none, bindings));
  for (Binding& binding : bindings) binding.first_entry->volume = binding.record.id;
  co_return Status();
}

/// A disk that is not there and that the cache has never had is more likely a wrong path.
Status check_awaited(const ShardSet& set, const std::vector<Shard::Found>& found) {
  std::map<std::string, Status> unknown = set.options.awaited;
  for (const Shard::Found& each : found) {
    for (const std::optional<LogImage::Volume>& volume : each.image->volumes) {
      if (volume) unknown.erase(volume->record.name);
    }
  }
  Status status;
  for (const auto& [name, error] : unknown) status.update(error);
  return status;
}

Status name_member(const ShardSet& set, size_t shard, const Status& refusal) {
  if (set.slices.members().ssds.size() == 1) return refusal;
  return {refusal.code(),
          fmt::format("{}: {}", set.slices.of(shard).info().name, refusal.message())};
}

}  // namespace

Task<Status> check_servable_without_ssds(ShardSet& set, const Device& disk) {
  Result<std::optional<LedgerEntry>> entry = co_await set.records.load(disk.info().identity);
  if (!entry.ok()) co_return entry.status();
  if (*entry && !(*entry)->may_be_dirty) co_return Status();
  const Status& absence = set.slices.absence(0);
  co_return Status(absence.code(),
                   fmt::format("{}. The state directory does not show that {} has all its data, so "
                               "it is not served without the SSD. If that is lost, `tenure detach "
                               "--force --backing` takes the disk as it is",
                               absence.message(), disk.info().name));
}

Task<Result<Binding>> bind_one_more(ShardSet& set, Backing disk) {
  const CacheId cache = set.slices.members().id;
  Result<Binding> binding = co_await bind_new_disk(set.home, cache, disk, set.options, set.records);
  // The shards' rows start from what is on record now.
  for (size_t shard = 0; shard < set.shards.size() && binding.ok(); ++shard) {
    Result<std::optional<LedgerEntry>> row =
        co_await set.ledger.of(shard).load(binding->identity());
    if (!row.ok()) co_return row.status();
    if (*row && (*row)->cache != cache) row->reset();
    if (set.slices.absence(shard).ok()) continue;
    if (*row && (*row)->may_be_dirty)
      co_return Status(ENXIO,
                       fmt::format("an SSD that cannot be used ({}) may hold dirty data of {}: "
                                   "bring it back, and restart",
                                   set.slices.absence(shard).message(), disk.device->info().name));
    set.ledger.pin(shard, binding->identity(), absent_row(cache, *row, false));
  }
  co_return binding;
}

Task<Status> bind_together(ShardSet& set, std::vector<Shard::Found>& found,
                           const std::vector<CacheOptions>& options) {
  if (!set.slices.members().has_any() && found.size() == 1)
    co_return co_await bind_without_ssds(set, found[0].bindings);
  if (Status status = check_awaited(set, found); !status.ok()) co_return status;
  Testimonies heard;
  if (found.size() > 1) TENURE_CO_TRY(hear_shards(set, found, heard));
  for (const auto& [identity, testimonies] : heard) pool_evidence(testimonies, options);
  std::optional<size_t> present;
  for (size_t shard = 0; shard < found.size(); ++shard) {
    if (!set.slices.absence(shard).ok()) continue;
    std::vector<Backing> disks = backings_for(set, shard);
    Result<std::vector<Binding>> bindings =
        co_await bind_disks(set.home, *found[shard].image, set.slices.members().id,
                            std::move(disks), options[shard], set.ledger.of(shard));
    if (!bindings.ok()) co_return name_member(set, shard, bindings.status());
    found[shard].bindings = std::move(*bindings);
    present = shard;
  }
  if (!present) co_return set.slices.absence(0);
  for (size_t shard = 0; shard < found.size(); ++shard) {
    if (!set.slices.absence(shard).ok())
      TENURE_CO_TRY(
          bind_absent(set, shard, found[*present].bindings, heard, found[shard].bindings));
  }
  for (size_t disk = 0; disk < set.volumes.size(); ++disk) spread_distrust(found, disk);
  if (Status status = report_changed_disks(set, found); !status.ok()) co_return status;

  for (size_t shard = 0; shard < found.size(); ++shard) {
    LogImage& image = *found[shard].image;
    image.next_epoch = next_epoch(image, found[shard].bindings);
    for (const Binding& binding : found[shard].bindings) {
      if (!binding.first_entry) continue;
      LedgerEntry entry = *binding.first_entry;
      entry.epoch = image.next_epoch;
      set.ledger.prepare(shard, binding.identity(), entry);
    }
  }
  co_return Status();
}

}  // namespace tenure
