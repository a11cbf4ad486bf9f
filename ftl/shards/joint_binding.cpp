#include "ftl/shards/joint_binding.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <map>
#include <tuple>

#include "ftl/disks/history.h"

namespace tenure {
namespace {

/// What one shard's log says about a disk.
struct Testimony {
  size_t shard = 0;
  LogImage::Volume* volume = nullptr;
  /// The log has followed all of the shard's own writes to the disk, so its evidence holds.
  bool is_whole = false;
};

// Each shard withdraws its write mark before it writes. So if all have one, the latest holds.
std::optional<WriteMark> latest_mark(const std::vector<DiskEvidence>& all) {
  std::optional<WriteMark> latest;
  for (const DiskEvidence& each : all) {
    if (!each.mark || (latest && latest->scope != each.mark->scope)) return std::nullopt;
    if (!latest ||
        std::tie(each.mark->writes, each.mark->touches) > std::tie(latest->writes, latest->touches))
      latest = each.mark;
  }
  return latest;
}

/// Gives each shard what all of them know about one disk, so that they reach one verdict.
void pool_evidence(const std::vector<Testimony>& testimonies,
                   const std::vector<CacheOptions>& options) {
  DiskEvidence pooled;
  std::vector<DiskEvidence> whole;
  uint64_t dirty = 0;
  bool all_stopped = true;
  for (const Testimony& each : testimonies) {
    dirty += each.volume->dirty;
    all_stopped &= each.volume->record.fingerprint.has_value();
    if (!each.is_whole) continue;
    const DiskEvidence& own =
        whole.emplace_back(DiskEvidence::decode(each.volume->record.evidence));
    pooled.uuid = whole.size() == 1 || pooled.uuid == own.uuid ? own.uuid : 0;
    for (const Landmark& landmark : own.landmarks) {
      if (options[each.shard].part.owns(landmark.block)) pooled.landmarks.push_back(landmark);
    }
  }
  std::ranges::sort(pooled.landmarks, {}, &Landmark::block);
  pooled.landmarks.resize(std::min(pooled.landmarks.size(), DiskEvidence::kMaxLandmarks));
  const bool complete = whole.size() == options.size();
  if (complete) pooled.mark = latest_mark(whole);
  if (!complete) pooled.uuid = 0;
  for (const Testimony& each : testimonies) {
    each.volume->record.evidence = pooled.encode();
    if (!complete || !all_stopped) each.volume->record.fingerprint.reset();
    if (each.is_whole) each.volume->dirty = dirty;
  }
}

Task<Status> pool_all_evidence(ShardSet& set, std::vector<Shard::Found>& found,
                               const std::vector<CacheOptions>& options) {
  std::map<std::string, std::vector<Testimony>> by_disk;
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
      by_disk[volume->record.identity].push_back(
          {shard, &*volume, followed && image.lost_pages == 0});
    }
  }
  for (const auto& [identity, testimonies] : by_disk) pool_evidence(testimonies, options);
  co_return Status();
}

/// A shard with no SSD passes its stripes through, which is safe only if it held nothing dirty.
Task<Status> bind_absent(ShardSet& set, size_t shard, const std::vector<Binding>& model,
                         std::vector<Binding>& bindings) {
  const Status& absence = set.slices.absence(shard);
  set.ledger.mark_absent(shard);
  for (size_t i = 0; i < set.volumes.size(); ++i) {
    SharedVolume& volume = *set.volumes[i];
    Result<std::optional<LedgerEntry>> entry =
        co_await set.ledger.of(shard).load(model[i].record.identity);
    if (!entry.ok()) co_return entry.status();
    const bool is_ours = *entry && (*entry)->cache == set.slices.members().id;
    const bool was_clean = is_ours ? !(*entry)->may_be_dirty : model[i].is_new;
    if (!was_clean && !set.options.force) {
      co_return Status(
          ENXIO,
          fmt::format("member {} of the cache cannot be used ({}), and it may hold dirty data of "
                      "{}: bring it back. If it is lost, `tenure flush --force` writes out "
                      "what the others hold, and loses its dirty data for good",
                      set.plan().member_of(shard) + 1, absence.message(),
                      volume.device.info().name));
    }
    Binding& binding =
        bindings.emplace_back(Binding{.disk = {volume.name, &volume.device_for(shard)},
                                      .trust = Binding::Trust::kNothing,
                                      .is_new = true});
    binding.record = {.id = model[i].record.id,
                      .name = volume.name,
                      .identity = volume.device.info().identity,
                      .size = volume.size};
    binding.first_entry = {.cache = set.slices.members().id, .missed_writes = true};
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

Status name_member(const ShardSet& set, size_t shard, const Status& refusal) {
  if (set.slices.members().ssds.size() == 1) return refusal;
  return {refusal.code(),
          fmt::format("{}: {}", set.slices.of(shard).info().name, refusal.message())};
}

}  // namespace

Task<Status> bind_together(ShardSet& set, std::vector<Shard::Found>& found,
                           const std::vector<CacheOptions>& options) {
  if (found.size() > 1) TENURE_CO_TRY(pool_all_evidence(set, found, options));
  std::optional<size_t> present;
  for (size_t shard = 0; shard < found.size(); ++shard) {
    if (!set.slices.absence(shard).ok()) continue;
    std::vector<Backing> disks;
    for (const auto& volume : set.volumes)
      disks.push_back({volume->name, &volume->device_for(shard)});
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
      TENURE_CO_TRY(bind_absent(set, shard, found[*present].bindings, found[shard].bindings));
  }
  for (size_t disk = 0; disk < set.volumes.size(); ++disk) spread_distrust(found, disk);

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
