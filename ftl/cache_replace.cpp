// How a Cache stops its shards under waiting clients, and opens them with other devices.
//
// To the SSDs, the disks and the ledger that is a clean stop and a start, so a crash at any step is
// a crash like any other.

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <utility>

#include "base/large_array.h"
#include "base/log.h"
#include "base/text.h"
#include "ftl/cache.h"
#include "ftl/disks/volume.h"
#include "ftl/shards/continuity.h"

namespace tenure {

/// All that the next shards need of the last.
struct Cache::Handover {
  struct Volume {
    Backing disk;
    VolumeId id{};

    std::function<void()> on_lost_writes;
  };

  std::vector<Loop*> loops;
  Ledger* ledger = nullptr;
  CacheMembers members;
  CacheOptions options;
  std::vector<Volume> volumes;
};

namespace {

using namespace std::chrono_literals;

constexpr Duration kLongestDrain = 10s;
/// Other volumes wait while the blocks of a disk that has come back are compared with it.
constexpr Duration kVerifyTimeUnderLoad = 2s;

/// A disk that fails a start would take the other volumes with it.
Status check_volumes_can_restart(const CacheStats& stats) {
  for (const VolumeStats& volume : stats.volumes) {
    if (volume.flush_failed)
      return {EBUSY, fmt::format("the disk of \"{}\" has lost a flush: detach it, or restart",
                                 volume.name)};
    if (volume.trouble.stranded > 0_B) {
      return {EBUSY,
              fmt::format("{} of dirty data of \"{}\" is only on a failed SSD: run 'tenure flush'",
                          format_bytes(volume.trouble.stranded), volume.name)};
    }
  }
  return {};
}

/// A start compares samples of a disk with what it knows. One bad sector does not stop it.
Task<Status> try_reading(Device& disk, Bytes size) {
  const Bytes sector = disk.info().sector_size;
  const uint64_t last = size / sector - 1;
  AlignedBuffer buffer(sector.count);
  bool has_failed = false;
  for (uint64_t half = 0; half <= 2; ++half) {
    const Offset offset = Offset{} + sector * (last * half / 2);
    Status read = co_await disk.read(offset, buffer.span());
    if (!read.ok() && (std::exchange(has_failed, true) || is_unreachable(read))) co_return read;
  }
  co_return Status();
}

Task<Status> check_disk_reads(SharedVolume& volume) {
  const Status read = co_await try_reading(volume.device, volume.size.load());
  if (read.ok()) co_return read;
  co_return Status(EBUSY, fmt::format("the disk of \"{0}\" cannot be read ({1}): mend it, or "
                                      "take it out with 'tenure detach --volume {0} --force'",
                                      volume.name, read.message()));
}

/// A disk that takes a connection may still answer nothing, and would hold up every volume.
Task<Status> check_arrival(Backing disk) {
  const Bytes size = usable_size(disk.device->info());
  Status status;
  if (size > 0_B) status = co_await try_reading(*disk.device, size);
  if (status.ok() && !disk.options.read_only) status = co_await disk.device->flush();
  if (status.ok()) co_return status;
  co_return Status(EBUSY, fmt::format("the disk of \"{}\" is there, but fails: {}", disk.name,
                                      status.message()));
}

Task<Status> rehearse_own_volumes(Shard& shard) {
  const std::vector<VolumeId> ids = shard.volumes();
  for (const VolumeId id : ids) TENURE_CO_TRY(shard.rehearse_start(id));
  co_return Status();
}

/// Asks of the disks and the ledger what a start would, while clients go on. Whatever has failed
/// unnoticed must fail now, and not once the shards are stopped.
Task<Status> rehearse_restart(ShardSet& set, CacheStats stats) {
  for (const VolumeStats& each : stats.volumes) {
    SharedVolume& volume = *set.find(each.id);
    TENURE_CO_TRY(check_disk_reads(volume));
    if (volume.parts[0].port) volume.parts[0].port->insist_on_flush();
  }
  const auto rehearse = [&set](size_t shard) { return rehearse_own_volumes(*set.shards[shard]); };
  TENURE_CO_TRY(set.on_all(rehearse));
  for (const VolumeStats& volume : stats.absent) {
    const Result<std::optional<LedgerEntry>> entry = co_await set.records.load(volume.identity);
    if (!entry.ok()) co_return Status(EBUSY, entry.status().message());
  }
  co_return Status();
}

bool has_sound_partner(const CacheStats& stats, size_t seat) {
  return stats.mirrored && stats.ssds[seat ^ 1U].state == SsdStats::State::kInService;
}

Status check_partner(const CacheStats& stats, size_t seat) {
  if (has_sound_partner(stats, seat)) return {};
  return {EBUSY, fmt::format("{} is not in step, so the mirror cannot do without {}: wait for its "
                             "rebuild, or replace it first",
                             stats.ssds[seat ^ 1U].name, stats.ssds[seat].name)};
}

/// Leaves out the SSDs that have failed and hold nothing that is needed, since a start would fail
/// on them. One at `fresh` is new.
CacheMembers without_failed(CacheMembers members, const CacheStats& stats,
                            std::optional<size_t> fresh) {
  for (size_t seat = 0; seat < members.ssds.size(); ++seat) {
    const SsdStats& ssd = stats.ssds[seat];
    if (seat == fresh || ssd.state != SsdStats::State::kFailed ||
        members.ssds[seat].device == nullptr)
      continue;
    if (ssd.dirty == 0_B || has_sound_partner(stats, seat))
      members.ssds[seat] = {ssd.name, nullptr, Status(EIO, ssd.failure)};
  }
  return members.has_any() ? members : CacheMembers::without_ssds(members.id, members.ssds[0]);
}

Task<Status> check_nothing_dirty(Ledger& ledger, std::vector<VolumeStats> volumes) {
  for (const VolumeStats& volume : volumes) {
    Result<std::optional<LedgerEntry>> entry = co_await ledger.load(volume.identity);
    if (!entry.ok()) co_return entry.status();
    if (volume.dirty == 0_B && (!*entry || !(*entry)->may_be_dirty)) continue;
    co_return Status(EBUSY,
                     fmt::format("the cache may hold dirty data of \"{}\" that its disk cannot "
                                 "take now, so the SSD stays; see 'tenure status'",
                                 volume.name));
  }
  co_return Status();
}

/// Out of write-back, each volume writes its dirty data out by itself.
Task<Status> wait_until_clean(const Cache& cache, Loop& home, const bool& stopping) {
  for (CacheStats now = cache.stats(); now.dirty > 0_B; now = cache.stats()) {
    if (stopping) co_return Status(ESHUTDOWN, "the cache is stopping, so the SSD stays");
    for (const VolumeStats& volume : now.volumes) {
      if (volume.trouble.unwritable == 0_B) continue;
      co_return Status(
          EIO,
          fmt::format("{} of dirty data of \"{}\" cannot be written out ({}), so the SSD stays: "
                      "'tenure flush' lists it, and 'tenure detach --force' gives it up",
                      format_bytes(volume.trouble.unwritable), volume.name,
                      volume.trouble.write_error));
    }
    co_await home.sleep(50ms);
  }
  co_return Status();
}

Task<Status> flush_own_volumes(Shard& shard) {
  const std::vector<VolumeId> ids = shard.volumes();
  for (const VolumeId id : ids) TENURE_CO_TRY(shard.flush(id));
  co_return Status();
}

}  // namespace

const CacheMembers& Cache::members() const { return set_->slices.members(); }

Task<Status> Cache::check(const Replacement& replacement) {
  if (replacement.kind == Replacement::Kind::kMirrorLeg) {
    if (Status status = check_partner(stats(), replacement.seat); !status.ok()) co_return status;
  }
  co_return co_await rehearse_restart(*set_, stats());
}

Status Cache::breakdown() const { return continuity_->breakdown; }

Task<Result<Cache::Handover>> Cache::pause() {
  if (continuity_->stopping) co_return Status(ESHUTDOWN, "the cache is stopping");
  TENURE_CO_TRY(rehearse_restart(*set_, stats()));
  if (Status status = check_volumes_can_restart(stats()); !status.ok()) co_return status;
  RequestGate& gate = continuity_->gate;
  Loop& home = set_->home;
  // The first flush shortens the second. After the second, whatever fails can lose no write.
  const auto flush_all = [this](size_t shard) { return flush_own_volumes(*set_->shards[shard]); };
  TENURE_CO_TRY(set_->on_all(flush_all));
  gate.set_held(true);
  const bool drained = co_await gate.drain(RequestGate::Kind::kRequest, home.now() + kLongestDrain);
  Status status(EBUSY, "a request has not ended in 10 s; try again when all devices answer");
  if (drained) status = co_await set_->on_all(flush_all);
  if (!status.ok()) {
    gate.set_held(false);
    co_return status;
  }

  const Status stopped = co_await stop();
  if (!stopped.ok()) log_warning("{}", stopped.message());
  for (bool ended = false; !ended;)
    ended = co_await gate.drain(RequestGate::Kind::kPreload, home.now() + kLongestDrain);
  const CacheStats& last = continuity_->last_stats = stats();
  Handover handover{set_->loops, &set_->records, members(), set_->options};
  handover.options.replace.clear();
  handover.options.verify_time = std::min(handover.options.verify_time, kVerifyTimeUnderLoad);
  // With no log to name the volumes that are absent, only the options know them.
  if (members().has_any()) handover.options.awaited.clear();
  for (const VolumeStats& volume : last.absent) handover.options.awaited[volume.name] = Status();
  for (const VolumeStats& volume : last.volumes) {
    const SharedVolume& shared = *set_->find(volume.id);
    handover.volumes.push_back({{shared.name, &shared.device, shared.options, true},
                                volume.id,

                                shared.shared.on_lost_writes});
  }
  set_.reset();
  co_return handover;
}

Task<Status> Cache::reopen(const Handover& handover, CacheMembers members,
                           std::optional<Backing> more) {
  std::vector<Backing> disks;
  for (const Handover::Volume& volume : handover.volumes) disks.push_back(volume.disk);
  if (more) disks.push_back(*more);
  Result<std::unique_ptr<Cache>> opened = co_await open(
      handover.loops, std::move(members), std::move(disks), handover.options, *handover.ledger);
  if (!opened.ok()) co_return opened.status();
  set_ = std::move((*opened)->set_);
  for (std::atomic<SharedVolume*>& place : set_->by_id) place = nullptr;
  for (size_t i = 0; i < handover.volumes.size(); ++i) {
    const Handover::Volume& volume = handover.volumes[i];
    set_->publish(*set_->volumes[i], volume.id);

    on_lost_writes(volume.id, volume.on_lost_writes);
  }
  if (more) {
    set_->publish(*set_->volumes.back(), new_id());
    set_->options.awaited.erase(more->name);
  }
  co_return Status();
}

Task<> Cache::resume(Handover& handover) {
  handover.options.accept_read_only = true;
  Status status;
  if (!set_) {
    const CacheMembers usable =
        without_failed(handover.members, continuity_->last_stats, std::nullopt);
    status = co_await reopen(handover, usable, std::nullopt);
  }
  if (!set_) {
    const Ssd lost{handover.members.ssds[0].name, nullptr, status};
    const CacheMembers none = CacheMembers::without_ssds(handover.members.id, lost);
    status.update(co_await reopen(handover, none, std::nullopt));
  }
  if (!set_)
    continuity_->breakdown =
        Status(EIO, "the cache could not be opened again: " + status.message());
  continuity_->gate.set_held(false);
}

Task<Status> Cache::reopen_with(std::optional<Backing> more) {
  if (more) TENURE_CO_TRY(check_arrival(*more));
  Result<Handover> handover = co_await pause();
  if (!handover.ok()) co_return handover.status();
  const CacheMembers usable =
      without_failed(handover->members, continuity_->last_stats, std::nullopt);
  const Status status = co_await reopen(*handover, usable, more);
  co_await resume(*handover);
  co_return status;
}

Task<Status> Cache::replace(Replacement replacement, Commit commit) {
  const Mutex::Guard guard = co_await continuity_->changes.lock();
  if (continuity_->stopping || !set_) co_return Status(ESHUTDOWN, "the cache is stopping");
  // It lasts through the new shards' start, so that either SSD will do until that has succeeded.
  // A mirror's leg that is in service may have the only sound copy of a dirty block.
  set_->options.write_back_suspended =
      replacement.kind != Replacement::Kind::kMirrorLeg ||
      stats().ssds[replacement.seat].state == SsdStats::State::kInService;
  const Status status = co_await write_out_and_replace(replacement, commit);
  if (!set_) co_return breakdown();
  set_->options.write_back_suspended = false;
  // A volume whose record cannot be written takes no dirty data, and reports that as a problem.
  static_cast<void>(co_await set_->configure_volumes());
  co_return status;
}

Task<Status> Cache::write_out_and_replace(Replacement& replacement, const Commit& commit) {
  const bool is_leg = replacement.kind == Replacement::Kind::kMirrorLeg;
  const bool writes_out = set_->options.write_back_suspended;
  TENURE_CO_TRY(check(replacement));
  if (writes_out) {
    const std::vector<VolumeStats> absent = stats().absent;
    TENURE_CO_TRY(check_nothing_dirty(set_->records, absent));
    TENURE_CO_TRY(set_->configure_volumes());
    TENURE_CO_TRY(wait_until_clean(*this, set_->home, continuity_->stopping));
  }
  if (Status status = check_volumes_can_restart(stats()); !status.ok()) co_return status;
  TENURE_CO_TRY(replacement.format(set_->home));

  Result<Handover> handover = co_await pause();
  if (!handover.ok()) co_return handover.status();
  const CacheStats& last = continuity_->last_stats;
  Status status;
  if (is_leg) status = check_partner(last, replacement.seat);
  if (status.ok() && writes_out)
    status = co_await check_nothing_dirty(*handover->ledger, last.volumes);
  if (status.ok()) {
    CacheMembers next = replacement.members;
    if (replacement.kind != Replacement::Kind::kCache)
      next = without_failed(next, last, replacement.seat);
    handover->options.accept_read_only = false;
    status = co_await commit(true);
    if (status.ok()) status = co_await reopen(*handover, next, std::nullopt);
    if (status.ok()) {
      // The counts of the SSD that has gone are not those of the new one, even at the same path.
      std::erase_if(continuity_->last_stats.ssds, [&](const SsdStats& ssd) {
        return replacement.kind == Replacement::Kind::kCache ||
               ssd.name == handover->members.ssds[replacement.seat].name;
      });
    } else {
      const Status undone = co_await commit(false);
      if (!undone.ok()) log_error("{}", undone.message());
    }
  }
  co_await resume(*handover);
  co_return status;
}

}  // namespace tenure
