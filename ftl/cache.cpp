#include "ftl/cache.h"

#include <algorithm>
#include <array>
#include <cerrno>

#include "base/log.h"
#include "base/text.h"
#include "ftl/disk_change.h"
#include "ftl/lifecycle.h"
#include "ftl/log_reader.h"
#include "ftl/read_path.h"
#include "ftl/write_path.h"

namespace tenure {
namespace {

/// Steps of one large request that may be under way together.
constexpr size_t kStepsInFlight = 4;

Status check_attached(const Engine& engine, VolumeId id) {
  if (raw(id) < kMaxVolumes && engine.volume_table[raw(id)] &&
      engine.volume(id).requests.is_open()) {
    return {};
  }
  return {ENODEV, "the volume is not attached"};
}

Status check_request(const Engine& engine, VolumeId id, Extent extent) {
  if (Status status = check_attached(engine, id); !status.ok()) return status;
  const uint64_t size = engine.volume(id).size().count;
  if ((extent.offset.value | extent.length.count) % kSectorSize == 0 &&
      extent.offset.value <= size && extent.length.count <= size - extent.offset.value) {
    return {};
  }
  return {EINVAL, fmt::format("{} bytes at offset {} are not whole sectors within the volume",
                              extent.length.count, extent.offset.value)};
}

Status answer(Volume& volume, Status status) {
  if (!status.ok()) ++volume.counters.client_errors;
  return status;
}

template <typename Byte>
using Step = Task<Status> (*)(const Request&, Extent, std::span<Byte>);

template <typename Byte>
Task<Status> run_steps(const Request& request, std::span<Byte> data, Step<Byte> run_step) {
  TaskGroup steps(request.engine.loop);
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
  engine.housekeeper.note_request();
  RangeLocks::Lock lock(engine.request_locks, BlockRange::touched_by(volume.id(), blocks),
                        RangeLocks::Kind::kExclusive);
  co_await lock.granted();
  const DiskChange change{.kind = kind, .extent = blocks};
  co_return co_await change_disk(engine, volume, change);
}

Task<Status> zero_part_of_block(Engine& engine, Volume& volume, Extent part) {
  static constexpr std::array<std::byte, kBlockSize> kZeroes{};
  const Request request = Request::begin(engine, volume, part, Access::Kind::kWrite);
  co_return co_await transfer(request, std::span(kZeroes).first(part.length.count), write_step);
}

// With the cache out of service, a flush can only succeed by putting everything on the disk and
// declaring the cache's contents void.
Task<Status> flush_without_flash(Engine& engine, Volume& volume) {
  if (volume.dirty_blocks > 0) co_await engine.destager.write_out();
  if (volume.dirty_blocks > 0) co_return engine.flash.failure();
  co_return co_await volume.update_ledger();
}

Task<Result<std::unique_ptr<Cache>>> start_cache(Loop& loop, Device& flash, Superblock superblock,
                                                 LogImage& image, std::vector<Backing> disks,
                                                 CacheOptions options, Ledger& ledger,
                                                 Instant begun) {
  Result<std::vector<Binding>> bindings =
      co_await bind_disks(image, superblock.id, std::move(disks), options, ledger);
  if (!bindings.ok()) co_return bindings.status();
  auto engine =
      std::make_unique<Engine>(loop, flash, superblock, image, std::move(options), ledger);
  TENURE_CO_TRY(start_engine(*engine, image, std::move(*bindings)));
  engine->recovery.took = loop.now() - begun;
  co_return std::make_unique<Cache>(std::move(engine));
}

}  // namespace

Task<Result<std::unique_ptr<Cache>>> Cache::open(Loop& loop, Device& flash,
                                                 std::vector<Backing> disks, CacheOptions options,
                                                 Ledger& ledger) {
  const Instant begun = loop.now();
  // What a killed process wrote may be readable without being durable.
  TENURE_CO_TRY(flash.flush());
  Result<Superblock> superblock = co_await read_superblock(flash);
  if (!superblock.ok()) co_return superblock.status();
  if (superblock->damaged_copies > 0) {
    log_warning("a superblock of {} is damaged; its parity or its twin stands in for it",
                flash.info().name);
  }
  Result<std::unique_ptr<LogImage>> image = co_await read_log(flash, *superblock);
  if (!image.ok()) co_return image.status();
  co_return co_await start_cache(loop, flash, *superblock, **image, std::move(disks),
                                 std::move(options), ledger, begun);
}

Task<Result<std::unique_ptr<Cache>>> Cache::open_blank(Loop& loop, Device& flash, Layout layout,
                                                       std::vector<Backing> disks,
                                                       CacheOptions options, Ledger& ledger) {
  LogImage image(layout);
  const Superblock superblock{.id = CacheId{1}, .layout = layout};
  co_return co_await start_cache(loop, flash, superblock, image, std::move(disks),
                                 std::move(options), ledger, loop.now());
}

Bytes Cache::memory_needed(const Layout& layout, const CacheOptions& options) {
  constexpr Bytes kSmallParts = 3_MiB;
  const CacheShape shape = Engine::shape_of(layout, options.dram, std::nullopt);
  const Bytes index{shape.slots() * BlockIndex::kBytesPerSlot};
  const Bytes containers{shape.containers * (sizeof(Container) + sizeof(uint64_t))};
  const Bytes dram{uint64_t{shape.dram_frames} * DramTier::kBytesPerFrame};
  const Bytes buffers =
      Appender::memory_needed(shape) + Engine::kBounceMemory + DestageBatch::kBufferSize;
  return index + containers + dram + buffers + kSmallParts + options.policy.memory(shape);
}

Cache::Cache(std::unique_ptr<Engine> engine) : engine_(std::move(engine)) {}

Cache::~Cache() = default;

std::vector<VolumeId> Cache::volumes() const {
  std::vector<VolumeId> ids;
  ids.reserve(engine_->volumes.size());
  for (const Volume* volume : engine_->volumes) ids.push_back(volume->id());
  return ids;
}

Bytes Cache::size(VolumeId volume) const { return engine_->volume(volume).size(); }

Task<Status> Cache::read(VolumeId id, Offset offset, std::span<std::byte> data) {
  const Extent extent{offset, Bytes{data.size()}};
  if (Status status = check_request(*engine_, id, extent); !status.ok()) co_return status;
  Volume& volume = engine_->volume(id);
  const Gate::Pass pass(volume.requests);
  ++volume.counters.reads;
  const Request request = Request::begin(*engine_, volume, extent, Access::Kind::kRead);
  co_return answer(volume, co_await transfer(request, data, read_step));
}

Task<Status> Cache::write(VolumeId id, Offset offset, std::span<const std::byte> data) {
  const Extent extent{offset, Bytes{data.size()}};
  if (Status status = check_request(*engine_, id, extent); !status.ok()) co_return status;
  Volume& volume = engine_->volume(id);
  const Gate::Pass pass(volume.requests);
  ++volume.counters.writes;
  volume.counters.written_bytes += extent.length;
  const Request request = Request::begin(*engine_, volume, extent, Access::Kind::kWrite);
  co_return answer(volume, co_await transfer(request, data, write_step));
}

Task<Status> Cache::flush(VolumeId id) {
  if (Status status = check_attached(*engine_, id); !status.ok()) co_return status;
  Engine& engine = *engine_;
  Volume& volume = engine.volume(id);
  const Gate::Pass pass(volume.requests);
  ++volume.counters.flushes;
  engine.housekeeper.note_request();

  Status status;
  if (volume.dirty_blocks > 0) status = co_await engine.appender.write_out(Appender::Which::kDirty);
  if (status.ok()) status = co_await engine.journal.commit(volume.last_dirty_record);
  if (!status.ok()) status = co_await flush_without_flash(engine, volume);
  status.update(co_await volume.flush_client_writes());
  co_return answer(volume, status);
}

Task<Status> Cache::discard(VolumeId id, Extent extent) {
  if (Status status = check_request(*engine_, id, extent); !status.ok()) co_return status;
  Volume& volume = engine_->volume(id);
  const Gate::Pass pass(volume.requests);
  ++volume.counters.discards;
  co_return answer(volume, co_await change_whole_blocks(*engine_, volume, whole_blocks_of(extent),
                                                        DiskChange::Kind::kDiscard));
}

Task<Status> Cache::write_zeroes(VolumeId id, Extent extent, bool may_unmap) {
  if (Status status = check_request(*engine_, id, extent); !status.ok()) co_return status;
  Volume& volume = engine_->volume(id);
  const Gate::Pass pass(volume.requests);
  ++volume.counters.discards;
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

Task<Status> Cache::prefetch(VolumeId id, Extent extent) {
  if (Status status = check_request(*engine_, id, extent); !status.ok()) co_return status;
  Volume& volume = engine_->volume(id);
  const Gate::Pass pass(volume.requests);
  // More than the cache holds would only evict itself.
  extent.length = std::min(extent.length, engine_->layout.data_size());
  const Request request = Request::begin(*engine_, volume, extent, Access::Kind::kPrefetch);
  for (Offset at = extent.offset; at < extent.end(); at = request.step_at(at).end()) {
    if (!engine_->is_caching() || !engine_->budget.allows(blocks_to_bytes(1))) break;
    const Status status = co_await prefetch_step(request, request.step_at(at), true);
    if (!status.ok()) co_return answer(volume, status);
  }
  co_return Status();
}

Task<Status> Cache::preload(VolumeId id, Extent extent, Duration retention) {
  if (Status status = check_request(*engine_, id, extent); !status.ok()) co_return status;
  if (extent.length.count == 0) co_return Status();
  Engine& engine = *engine_;
  Volume& volume = engine.volume(id);
  const Gate::Pass pass(volume.requests);
  const BlockRange range = BlockRange::touched_by(id, extent);
  if (engine.retentions.blocks() + range.count > engine.shape.slots() / 4 * 3) {
    co_return Status(ENOSPC,
                     "preloaded data may fill only three quarters of the cache: plan for "
                     "a smaller capacity");
  }
  const Instant start = engine.loop.now();
  const Instant until = start + std::min(retention, Instant::max() - start);
  engine.retentions.add(range, until);

  constexpr Bytes kPreloadStep = 128_KiB;
  for (Offset at = extent.offset; at < extent.end() && engine.tick() < until;) {
    if (volume.closing || engine.flash.failed())
      co_return Status(ECANCELED, "preloading was stopped");
    const Extent step{at, std::min(kPreloadStep, extent.end() - at)};
    if (!engine.is_caching() || !engine.budget.allows(step.length + blocks_to_bytes(1))) {
      co_await engine.progress.wait_for(std::chrono::milliseconds(100));
      continue;
    }
    const Request request = Request::begin(engine, volume, step, Access::Kind::kPrefetch);
    TENURE_CO_TRY(prefetch_step(request, step, true));
    at = step.end();
  }
  co_return Status();
}

Task<WriteOutReport> Cache::write_out() {
  WriteOutReport report = co_await engine_->destager.write_out();
  for (const std::unique_ptr<Volume>& volume : engine_->volume_table) {
    if (!volume || !volume->requests.is_open()) continue;
    const Gate::Pass pass(volume->requests);
    report.status.update(co_await volume->flush_client_writes());
  }
  co_return report;
}

Task<DetachReport> Cache::detach(VolumeId id, bool force) {
  Engine& engine = *engine_;
  DetachReport report;
  Status& status = report.write_out.status;
  status = check_attached(engine, id);
  if (status.ok() && (engine.volume(id).closing || !engine.detaches.is_open()))
    status = Status(EBUSY, "the volume is closing already");
  if (!status.ok()) co_return report;

  Volume& volume = engine.volume(id);
  const Gate::Pass pass(engine.detaches);
  volume.closing = true;
  engine.progress.notify_all();
  report.write_out = co_await engine.destager.write_out();
  std::erase_if(report.write_out.failed,
                [&](const VolumeExtent& range) { return range.volume != volume.name(); });
  if (volume.dirty_blocks == 0) status = co_await volume.flush_client_writes();
  if (!status.ok() && !force) {
    volume.closing = false;
    status.update(co_await volume.update_ledger());
    co_return report;
  }

  co_await volume.requests.close();
  const Mutex::Guard paused = co_await engine.destager.pause();
  report.lost = blocks_to_bytes(volume.dirty_blocks);
  const Status flushed = co_await volume.flush_client_writes();
  const Status unbound = co_await engine.unbind(volume);
  volume.left_behind = true;
  const Status recorded = co_await volume.update_ledger();
  // Either record is enough to keep the cache's contents from coming back.
  status = unbound.ok() ? Status() : recorded;
  if (!force) status.update(flushed);
  co_return report;
}

Task<Status> Cache::set_mode(Mode mode) {
  const Mode before = std::exchange(engine_->mode, mode);
  engine_->destager.wake();
  engine_->progress.notify_all();
  Status status = co_await engine_->update_ledgers();
  if (!status.ok() && mode == Mode::kWriteBack && engine_->mode == mode) engine_->mode = before;
  co_return status;
}

void Cache::set_budget(BudgetSpec budget) {
  engine_->tick();
  engine_->budget.set_spec(budget);
}

bool Cache::writes_outlast_process() const {
  const auto is_settled = [this](const Volume* volume) {
    return engine_->journal.is_durable(volume->last_dirty_record) && !volume->lost_client_writes();
  };
  return engine_->mode != Mode::kWriteBack && engine_->catalog.dirty() == 0 &&
         std::ranges::all_of(engine_->volumes, is_settled);
}

Task<Status> Cache::drain() {
  Engine& engine = *engine_;
  do {
    TENURE_CO_TRY(engine.appender.write_out(Appender::Which::kAll));
    while (engine.collector.is_busy() || engine.containers.is_erasing()) {
      co_await engine.progress.wait();
    }
  } while (!engine.appender.is_empty());
  co_return co_await engine.journal.commit(engine.journal.end());
}

CacheStats Cache::stats() const {
  Engine& engine = *engine_;
  CacheStats stats{.id = engine.id,
                   .layout = engine.layout,
                   .mode = engine.mode,
                   .policy = engine.options.policy.name,
                   .flash_failed = engine.flash.failed(),
                   .flash_failure = engine.flash.failure().message(),
                   .uptime = engine.tick() - engine.started,
                   .dirty_age = engine.destager.dirty_age(),
                   .dram_size = blocks_to_bytes(engine.shape.dram_frames),
                   .dram_used = engine.dram.used(),
                   .containers = engine.containers.counts(),
                   .max_erase_count = engine.containers.max_erase_count(),
                   .lifetime_erasures = engine.containers.total_erasures(),
                   .lifetime_written = engine.lifetime_written(),
                   .budget = engine.budget.spec(),
                   .budget_balance = engine.budget.balance(),
                   .budget_burst = engine.budget.burst(),
                   .budget_earned = engine.budget.earned(),
                   .budget_spent = engine.budget.spent(),
                   .flash = engine.flash.counters,
                   .recovery = engine.recovery,
                   .policy_gauges = engine.policy->gauges()};
  stats.flash.flushes = engine.flash.flushes();
  for (const Volume* volume : engine.volumes) {
    stats.volumes.push_back(volume->stats());
    stats.cached += stats.volumes.back().cached;
    stats.dirty += stats.volumes.back().dirty;
  }
  return stats;
}

Task<Status> Cache::stop() { return stop_engine(*engine_); }

}  // namespace tenure
