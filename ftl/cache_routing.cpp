// The data path of Cache: requests are checked and counted here, and sent to their shards.

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>

#include "ftl/cache.h"
#include "ftl/shards/continuity.h"
#include "ftl/shards/joint_allocation.h"
#include "io/custody.h"

namespace tenure {
namespace {

/// A request, or the piece of one that lies in one stripe.
struct RoutedJob {
  enum class Kind : uint8_t { kRead, kWrite, kDiscard, kZero, kZeroAndUnmap, kPrefetch, kPreload };

  [[nodiscard]] bool changes() const { return kind != Kind::kRead && kind < Kind::kPrefetch; }
  [[nodiscard]] RoutedJob piece(Extent part) const {
    RoutedJob job = *this;
    const Bytes before = part.offset - extent.offset;
    job.extent = part;
    job.run_before += before;
    if (into != nullptr) job.into += before.count;
    if (from != nullptr) job.from += before.count;
    return job;
  }

  Kind kind = Kind::kRead;
  Extent extent;
  Durability durability = Durability::kVolatile;
  std::byte* into = nullptr;
  const std::byte* from = nullptr;
  Bytes run_before;
  Duration retention{0};
};

Task<Status> give_back(Status status) { co_return status; }

Status not_attached() { return {ENODEV, "the volume is not attached"}; }

bool is_within(const SharedVolume& volume, Extent extent) {
  const uint64_t size = volume.size.load(std::memory_order_acquire).count;
  return (extent.offset.value | extent.length.count) % kSectorSize == 0 &&
         extent.offset.value <= size && extent.length.count <= size - extent.offset.value;
}

Status not_within(Extent extent) {
  return {EINVAL, fmt::format("{} bytes at offset {} are not whole sectors within the volume",
                              extent.length.count, extent.offset.value)};
}

Task<Status> begin_job(Shard& shard, VolumeId id, const RoutedJob& job) {
  const Extent extent = job.extent;
  switch (job.kind) {
    case RoutedJob::Kind::kRead:
      return shard.read(id, extent.offset, {job.into, extent.length.count}, job.run_before);
    case RoutedJob::Kind::kWrite:
      return shard.write(id, extent.offset, {job.from, extent.length.count}, job.run_before);
    case RoutedJob::Kind::kDiscard:
      return shard.discard(id, extent);
    case RoutedJob::Kind::kPrefetch:
      return shard.prefetch(id, extent);
    case RoutedJob::Kind::kPreload:
      return shard.preload(id, extent, job.retention);
    default:
      return shard.write_zeroes(id, extent, job.kind == RoutedJob::Kind::kZeroAndUnmap);
  }
}

// A failed flush leaves the changes uncovered, so later flushes come to this shard too.
Task<Status> flush_part(Shard& shard, SharedVolume::Part& part) {
  const uint64_t changes = part.changes.load(std::memory_order_relaxed);
  Status status = co_await shard.flush(part.id);
  if (status.ok() && changes > part.flushed.load(std::memory_order_relaxed))
    part.flushed.store(changes, std::memory_order_release);
  co_return status;
}

Task<Status> visit_shard(ShardSet& set, SharedVolume& volume, RoutedJob job) {
  const size_t index = set.stripes.shard_of(job.extent.offset);
  Shard& shard = *set.shards[index];
  SharedVolume::Part& part = volume.parts[index];
  Loop& here = set.home.or_own();
  co_await here.hop_to(set.loop_of(index));
  Status status = co_await begin_job(shard, part.id, job);
  if (job.changes()) ++part.changes;
  if (status.ok() &&
      (job.durability == Durability::kDurable || (job.durability == Durability::kOutlastsProcess &&
                                                  !shard.writes_outlast_process(part.id)))) {
    status = co_await flush_part(shard, part);
  }
  co_await set.loop_of(index).hop_to(here);
  co_return status;
}

Task<Status> visit_stripes(ShardSet& set, SharedVolume& volume, RoutedJob job) {
  // Discards go together so that the disk can get them as one; loads wait for room, so they go in
  // turn.
  const bool loads = job.kind >= RoutedJob::Kind::kPrefetch;
  const size_t at_once = job.kind <= RoutedJob::Kind::kWrite ? 2 : 1024;
  TaskGroup pieces(set.home.or_own());
  for (Extent rest = job.extent; rest.length > 0_B;) {
    const Extent piece = set.stripes.first_piece(rest);
    rest = {piece.end(), rest.length - piece.length};
    if (loads) {
      TENURE_CO_TRY(visit_shard(set, volume, job.piece(piece)));
    } else {
      co_await pieces.wait_for_at_most(at_once - 1);
      pieces.spawn(visit_shard(set, volume, job.piece(piece)));
    }
  }
  co_return co_await pieces.join();
}

/// Counts the job, notes it in the volume's runs, and meters what the bare disk would have done.
void observe(SharedVolume& volume, RoutedJob& job) {
  SharedVolume::Lane& lane = volume.lanes[Loop::thread_number];
  lane.counters.flushes += job.durability == Durability::kDurable ? 1 : 0;
  if (job.kind > RoutedJob::Kind::kWrite) {
    lane.counters.discards += job.changes() ? 1 : 0;
    return;
  }
  const bool reads = job.kind == RoutedJob::Kind::kRead;
  ++(reads ? lane.counters.reads : lane.counters.writes);
  job.run_before = (reads ? lane.read_runs : lane.write_runs).observe(job.extent);
  if (job.extent.length == 0_B) return;
  lane.bare_disk.add(reads ? Direction::kRead : Direction::kWrite, job.extent,
                     Loop::thread_number == 0 ? volume.metered.cost() : lane.cost);
}

Task<Status> route(ShardSet& set, VolumeId id, RoutedJob job) {
  SharedVolume* const volume = set.find(id);
  if (volume == nullptr) return give_back(not_attached());
  const Extent extent = job.extent;
  if (!is_within(*volume, extent)) return give_back(not_within(extent));
  if (job.changes() && volume->read_only.load(std::memory_order_relaxed))
    return give_back({kReadOnlyVolume, "the volume is read-only"});
  // Others may be writing the disk, so even a hit could be stale.
  if (volume->custody && volume->custody->is_lost())
    return give_back({EIO, volume->custody->loss().message()});
  observe(*volume, job);
  // More than the cache holds would only evict itself.
  if (job.kind == RoutedJob::Kind::kPrefetch)
    job.extent.length = std::min(extent.length, set.plan().data_size());
  if (set.stripes.first_piece(job.extent) != job.extent) return visit_stripes(set, *volume, job);
  const size_t index = set.stripes.shard_of(extent.offset);
  if (job.kind == RoutedJob::Kind::kRead && &set.loop_of(index) == &set.home.or_own())
    return begin_job(*set.shards[index], volume->parts[index].id, job);
  return visit_shard(set, *volume, job);
}

Task<Status> flush_shards(ShardSet& set, SharedVolume& volume) {
  Loop& here = set.home.or_own();
  TaskGroup flushes(here);
  for (size_t index = 0; index < set.shards.size(); ++index) {
    SharedVolume::Part& part = volume.parts[index];
    const bool is_owed = part.flushed.load(std::memory_order_acquire) != part.changes.load();
    if (is_owed)
      flushes.spawn(run_on(here, set.loop_of(index), flush_part(*set.shards[index], part)));
  }
  co_return co_await flushes.join();
}

Task<Status> flush_volume(ShardSet& set, VolumeId id) {
  SharedVolume* const volume = set.find(id);
  if (volume == nullptr || volume->detached) return give_back(not_attached());
  ++volume->lanes[Loop::thread_number].counters.flushes;
  return flush_shards(set, *volume);
}

/// `set` may be read only from within the gate. Without a job, it is a flush.
Task<Status> pass_gate(Continuity& continuity, const std::unique_ptr<ShardSet>& set, VolumeId id,
                       std::optional<RoutedJob> job) {
  RequestGate::Lane& lane = continuity.gate.own_lane();
  while (lane.held) co_await lane.opened.wait();
  if (!set) co_return continuity.breakdown;
  const bool preloads = job && job->kind == RoutedJob::Kind::kPreload;
  const RequestGate::Pass pass(
      lane, preloads ? RequestGate::Kind::kPreload : RequestGate::Kind::kRequest);
  Task<Status> work = job ? route(*set, id, *job) : flush_volume(*set, id);
  co_return co_await work;
}

}  // namespace

Task<Status> Cache::read(VolumeId id, Offset offset, std::span<std::byte> data) {
  return pass_gate(
      *continuity_, set_, id,
      RoutedJob{
          .kind = RoutedJob::Kind::kRead, .extent = {offset, {data.size()}}, .into = data.data()});
}

Task<Status> Cache::write(VolumeId id, Offset offset, std::span<const std::byte> data,
                          Durability durability) {
  return pass_gate(*continuity_, set_, id,
                   RoutedJob{.kind = RoutedJob::Kind::kWrite,
                             .extent = {offset, {data.size()}},
                             .durability = durability,
                             .from = data.data()});
}

Task<Status> Cache::discard(VolumeId id, Extent extent, Durability durability) {
  return pass_gate(*continuity_, set_, id,
                   RoutedJob{RoutedJob::Kind::kDiscard, extent, durability});
}

Task<Status> Cache::write_zeroes(VolumeId id, Extent extent, bool may_unmap,
                                 Durability durability) {
  return pass_gate(*continuity_, set_, id,
                   RoutedJob{may_unmap ? RoutedJob::Kind::kZeroAndUnmap : RoutedJob::Kind::kZero,
                             extent, durability});
}

Task<Result<AllocationMap>> Cache::allocation(VolumeId id, Extent extent, size_t most_runs) {
  TENURE_CHECK(most_runs > 0);
  RequestGate::Lane& lane = continuity_->gate.own_lane();
  while (lane.held) co_await lane.opened.wait();
  if (!set_) co_return continuity_->breakdown;
  const RequestGate::Pass pass(lane, RequestGate::Kind::kRequest);
  SharedVolume* const volume = set_->find(id);
  if (volume == nullptr) co_return not_attached();
  if (extent.length == 0_B || !is_within(*volume, extent)) co_return not_within(extent);
  co_return co_await joint_allocation(*set_, *volume, extent, most_runs);
}

Task<Status> Cache::prefetch(VolumeId id, Extent extent) {
  return pass_gate(*continuity_, set_, id, RoutedJob{RoutedJob::Kind::kPrefetch, extent});
}

Task<Status> Cache::preload(VolumeId id, Extent extent, Duration retention) {
  return pass_gate(
      *continuity_, set_, id,
      RoutedJob{.kind = RoutedJob::Kind::kPreload, .extent = extent, .retention = retention});
}

Task<Status> Cache::flush(VolumeId id) { return pass_gate(*continuity_, set_, id, std::nullopt); }

size_t Cache::thread_for(Offset offset) const {
  return set_->stripes.shard_of(offset) % set_->loops.size();
}

}  // namespace tenure
