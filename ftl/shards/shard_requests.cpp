// The data path of Shard: requests are cut into steps here.

#include <algorithm>
#include <array>
#include <cerrno>

#include "ftl/requests/disk_change.h"
#include "ftl/requests/read_path.h"
#include "ftl/requests/write_path.h"
#include "ftl/shards/shard.h"

namespace tenure {
namespace {

/// Steps of one large request that may be under way together.
constexpr size_t kStepsInFlight = 4;

Status answer(Volume& volume, Status status) {
  if (!status.ok()) ++volume.counters.client_errors;
  return status;
}

template <typename Byte>
using Step = Task<Status> (*)(const Request&, Extent, std::span<Byte>);

template <typename Byte>
Task<Status> run_steps(const Request& request, std::span<Byte> data, Step<Byte> run_step) {
  TaskGroup steps(request.engine.context.loop);
  for (Offset at = request.extent.offset; at < request.extent.end();) {
    const Extent step = request.step_at(at);
    co_await steps.wait_for_at_most(kStepsInFlight - 1);
    steps.spawn(run_step(request, step,
                         data.subspan((at - request.extent.offset).count, step.length.count)));
    at = step.end();
  }
  co_return co_await steps.join();
}

template <typename Byte>
Task<Status> transfer(const Request& request, std::span<Byte> data, Step<Byte> run_step) {
  if (!data.empty() && request.step_at(request.extent.offset) == request.extent) {
    return run_step(request, request.extent, data);
  }
  return run_steps(request, data, run_step);
}

/// The whole blocks within an extent.
Extent whole_blocks_of(Extent extent) {
  const uint64_t from = std::min((extent.offset.value + kBlockSize - 1) / kBlockSize * kBlockSize,
                                 extent.end().value);
  const uint64_t to = std::max(extent.end().value / kBlockSize * kBlockSize, from);
  return {Offset{from}, Bytes{to - from}};
}

Task<Status> change_whole_blocks(Engine& engine, Volume& volume, Extent blocks,
                                 DiskChange::Kind kind) {
  if (blocks.length.count == 0) co_return Status();
  engine.context.housekeeper_doze.interrupt();
  const BlockRange range = BlockRange::touched_by(volume.id(), blocks);
  RangeLocks::Lock lock(engine.request_locks, range, RangeLocks::Kind::kExclusive);
  co_await lock.granted();
  engine.waiting.forget(range);
  const DiskChange change{.kind = kind, .extent = blocks};
  const Result<CopiesLeft> changed = co_await change_disk(engine, volume, change);
  co_return changed.status();
}

Task<Status> zero_part_of_block(Engine& engine, Volume& volume, Extent part) {
  static constexpr std::array<std::byte, kBlockSize> kZeroes{};
  const Request request = Request::begin(engine, volume, part, Access::Kind::kWrite);
  co_return co_await transfer(request, std::span(kZeroes).first(part.length.count), write_step);
}

// With the cache out of service, a flush can only succeed by putting everything on the disk and
// declaring the cache's contents void.
Task<Status> flush_without_flash(Engine& engine, Volume& volume) {
  if (volume.dirty_blocks > 0) co_await engine.destager.of(volume).destage_all();
  if (volume.dirty_blocks > 0) co_return engine.flash.failure();
  co_return co_await volume.update_ledger();
}

}  // namespace

Task<Status> Shard::read(VolumeId id, Offset offset, std::span<std::byte> data, Bytes run_before) {
  const Extent extent{offset, Bytes{data.size()}};
  if (Status status = engine_->volumes.check_attached(id); !status.ok()) co_return status;
  Volume& volume = engine_->volumes[id];
  const Gate::Pass pass(volume.requests);
  const Request request = Request::begin(*engine_, volume, extent, Access::Kind::kRead, run_before);
  co_return answer(volume, co_await transfer(request, data, read_step));
}

Task<Status> Shard::write(VolumeId id, Offset offset, std::span<const std::byte> data,
                          Bytes run_before) {
  const Extent extent{offset, Bytes{data.size()}};
  if (Status status = engine_->volumes.check_attached(id); !status.ok()) co_return status;
  Volume& volume = engine_->volumes[id];
  const Gate::Pass pass(volume.requests);
  volume.counters.written_bytes += extent.length;
  const Request request =
      Request::begin(*engine_, volume, extent, Access::Kind::kWrite, run_before);
  co_return answer(volume, co_await transfer(request, data, write_step));
}

Task<Status> Shard::flush(VolumeId id) {
  if (Status status = engine_->volumes.check_attached(id); !status.ok()) co_return status;
  Engine& engine = *engine_;
  Volume& volume = engine.volumes[id];
  const Gate::Pass pass(volume.requests);
  engine.context.housekeeper_doze.interrupt();

  Status status;
  if (volume.dirty_blocks > 0)
    status = co_await engine.appender.make_durable(Appender::Which::kDirty);
  if (status.ok()) status = co_await volume.commit(volume.last_dirty_record);
  if (!status.ok()) status = co_await flush_without_flash(engine, volume);
  status.update(co_await volume.flush_client_writes());
  co_return answer(volume, status);
}

Task<Status> Shard::discard(VolumeId id, Extent extent) {
  if (Status status = engine_->volumes.check_attached(id); !status.ok()) co_return status;
  Volume& volume = engine_->volumes[id];
  const Gate::Pass pass(volume.requests);
  co_return answer(volume, co_await change_whole_blocks(*engine_, volume, whole_blocks_of(extent),
                                                        DiskChange::Kind::kDiscard));
}

Task<Status> Shard::write_zeroes(VolumeId id, Extent extent, bool may_unmap) {
  if (Status status = engine_->volumes.check_attached(id); !status.ok()) co_return status;
  Volume& volume = engine_->volumes[id];
  const Gate::Pass pass(volume.requests);
  const Extent middle = whole_blocks_of(extent);
  const DiskChange::Kind kind =
      may_unmap ? DiskChange::Kind::kZeroAndUnmap : DiskChange::Kind::kZero;
  Status status = co_await change_whole_blocks(*engine_, volume, middle, kind);
  const std::array<Extent, 2> edges = {Extent{extent.offset, middle.offset - extent.offset},
                                       Extent{middle.end(), extent.end() - middle.end()}};
  for (const Extent edge : edges) {
    if (edge.length.count > 0) status.update(co_await zero_part_of_block(*engine_, volume, edge));
  }
  co_return answer(volume, status);
}

Task<Status> Shard::prefetch(VolumeId id, Extent extent) {
  if (Status status = engine_->volumes.check_attached(id); !status.ok()) co_return status;
  Volume& volume = engine_->volumes[id];
  const Gate::Pass pass(volume.requests);
  const Request request = Request::begin(*engine_, volume, extent, Access::Kind::kPrefetch);
  for (Offset at = extent.offset; at < extent.end(); at = request.step_at(at).end()) {
    if (!engine_->is_caching(volume) || !engine_->context.budget.allows(blocks_to_bytes(1))) break;
    const Status status = co_await prefetch_step(request, request.step_at(at));
    if (!status.ok()) co_return answer(volume, status);
  }
  co_return Status();
}

Task<Status> Shard::preload(VolumeId id, Extent extent, Duration retention) {
  if (Status status = engine_->volumes.check_attached(id); !status.ok()) co_return status;
  if (extent.length.count == 0) co_return Status();
  Engine& engine = *engine_;
  Volume& volume = engine.volumes[id];
  const Gate::Pass pass(volume.requests);
  const BlockRange range = BlockRange::touched_by(id, extent);
  if (engine.pinned.blocks() + range.count > engine.context.shape.slots() / 4 * 3) {
    co_return Status(ENOSPC,
                     "preloaded data may fill only three quarters of the cache: plan for "
                     "a smaller capacity");
  }
  const Instant start = engine.context.loop.now();
  const Instant until = start + std::min(retention, Instant::max() - start);
  engine.pinned.add(range, until);

  constexpr Bytes kPreloadStep = 128_KiB;
  for (Offset at = extent.offset; at < extent.end() && engine.context.tick() < until;) {
    if (volume.closing || engine.flash.failed())
      co_return Status(ECANCELED, "preloading was stopped");
    const Extent step{at, std::min(kPreloadStep, extent.end() - at)};
    if (!engine.is_caching(volume) ||
        !engine.context.budget.allows(step.length + blocks_to_bytes(1))) {
      co_await engine.context.progress.wait_for(std::chrono::milliseconds(100));
      continue;
    }
    const Request request = Request::begin(engine, volume, step, Access::Kind::kPrefetch);
    TENURE_CO_TRY(prefetch_step(request, step));
    at = step.end();
  }
  co_return Status();
}

}  // namespace tenure
