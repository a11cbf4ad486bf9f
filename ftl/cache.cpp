#include "ftl/cache.h"

#include <algorithm>
#include <cerrno>

#include "base/log.h"
#include "ftl/engine/lifecycle.h"
#include "ftl/format/log_reader.h"

namespace tenure {
namespace {

Task<Result<std::unique_ptr<Cache>>> start_cache(Loop& loop, Device& flash, Superblock superblock,
                                                 LogImage& image, std::vector<Backing> disks,
                                                 CacheOptions options, Ledger& ledger,
                                                 Instant begun, Status flash_health) {
  Result<std::vector<Binding>> bindings =
      co_await bind_disks(loop, image, superblock.id, std::move(disks), options, ledger);
  if (!bindings.ok()) co_return bindings.status();
  // Only now, so that a start that is refused leaves an old cache to the release that wrote it.
  if (flash_health.ok()) flash_health = co_await renew_superblock(flash, superblock);
  if (!flash_health.ok() && !options.accept_read_only) co_return flash_health;
  image.next_epoch = next_epoch(image, *bindings);
  auto engine =
      std::make_unique<Engine>(loop, flash, superblock, image, std::move(options), ledger);
  if (!flash_health.ok()) engine->flash.fail(flash_health);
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
  const Status flushed = co_await flash.flush();
  if (!flushed.ok() && !options.accept_read_only) co_return flushed;
  Result<Superblock> superblock = co_await read_superblock(flash);
  if (!superblock.ok()) co_return superblock.status();
  if (superblock->damaged_copies > 0) {
    log_warning("a superblock of {} is damaged; its parity or its twin stands in for it",
                flash.info().name);
  }
  Result<std::unique_ptr<LogImage>> image = co_await read_log(flash, *superblock);
  if (!image.ok()) co_return image.status();
  co_return co_await start_cache(loop, flash, *superblock, **image, std::move(disks),
                                 std::move(options), ledger, begun, flushed);
}

Task<Result<std::unique_ptr<Cache>>> Cache::open_blank(Loop& loop, Device& flash, Layout layout,
                                                       std::vector<Backing> disks,
                                                       CacheOptions options, Ledger& ledger) {
  LogImage image(layout);
  const Superblock superblock{.id = CacheId{1}, .layout = layout};
  co_return co_await start_cache(loop, flash, superblock, image, std::move(disks),
                                 std::move(options), ledger, loop.now(), Status());
}

Bytes Cache::memory_needed(const Layout& layout, const CacheOptions& options) {
  constexpr Bytes kSmallParts = 3_MiB;
  const CacheShape shape = Context::shape_of(layout, options, std::nullopt);
  const Bytes index{shape.slots() * BlockIndex::kBytesPerSlot};
  const Bytes containers{shape.containers * (sizeof(Container) + sizeof(uint64_t))};
  const Bytes dram{uint64_t{shape.dram_frames} * DramTier::kBytesPerFrame};
  const Bytes buffers = Appender::memory_needed(shape) + Engine::kBounceMemory +
                        Engine::kFillMemory + DestageBatch::kBufferSize;
  return index + containers + dram + WaitingBlocks::memory_needed(shape) + buffers + kSmallParts +
         options.policy.memory(shape);
}

Bytes Cache::memory_for_a_volume() { return Engine::kBounceMemory + DestageBatch::kBufferSize / 2; }

Cache::Cache(std::unique_ptr<Engine> engine) : engine_(std::move(engine)) {}

Cache::~Cache() = default;

std::vector<VolumeId> Cache::volumes() const {
  std::vector<VolumeId> ids;
  ids.reserve(engine_->volumes.bound().size());
  for (const Volume* volume : engine_->volumes.bound()) {
    if (!volume->is_absent()) ids.push_back(volume->id());
  }
  return ids;
}

Bytes Cache::size(VolumeId volume) const { return engine_->volumes[volume].size(); }

Task<WriteOutReport> Cache::destage_all() {
  WriteOutReport report = co_await engine_->destager.destage_all();
  // A block that was overwritten meanwhile is still dirty, and the log may have an older copy.
  const std::vector<VolumeId> ids = volumes();
  TaskGroup flushes(engine_->context.loop);
  for (const VolumeId id : ids) {
    if (engine_->volumes.check_attached(id).ok()) flushes.spawn(flush(id));
  }
  report.status.update(co_await flushes.join());
  for (const VolumeId id : ids) {
    if (report.status.ok()) flushes.spawn(engine_->volumes[id].watch.renew());
  }
  co_await flushes.wait_for_at_most(0);
  co_return report;
}

Task<DetachReport> Cache::detach(VolumeId id, bool force) {
  Engine& engine = *engine_;
  DetachReport report;
  Status& status = report.write_out.status;
  status = engine.volumes.check_attached(id);
  if (status.ok() && (engine.volumes[id].closing || !engine.detaches.is_open()))
    status = Status(EBUSY, "the volume is closing already");
  if (!status.ok()) co_return report;

  Volume& volume = engine.volumes[id];
  const Gate::Pass pass(engine.detaches);
  volume.closing = true;
  engine.context.progress.notify_all();
  report.write_out = co_await engine.destager.of(volume).destage_all(&engine.detaches);
  if (!engine.detaches.is_open()) {
    status = Status(ESHUTDOWN, "the cache is stopping, so the volume stays attached");
    co_return report;
  }
  if (volume.dirty_blocks == 0) status = co_await volume.flush_client_writes();
  if (!status.ok() && !force) {
    volume.closing = false;
    status.update(co_await volume.update_ledger());
    co_return report;
  }

  co_await volume.requests.close();
  co_await engine.destager.of(volume).close();
  report.lost = blocks_to_bytes(volume.dirty_blocks);
  const Status flushed = co_await volume.flush_client_writes();
  const Status unbound = co_await engine.unbind(volume);
  volume.missed_writes = true;
  const Status recorded = co_await volume.update_ledger();
  // Either record is enough to keep the cache's contents from coming back.
  if (!unbound.ok()) report.aftermath = recorded;
  if (!force) report.aftermath.update(flushed);
  status = Status();
  co_return report;
}

Task<Status> Cache::set_mode(Mode mode) {
  const Mode before = std::exchange(engine_->context.mode, mode);
  engine_->destager.wake();
  engine_->context.progress.notify_all();
  Status status = co_await engine_->volumes.update_ledgers();
  if (!status.ok() && mode == Mode::kWriteBack && engine_->context.mode == mode)
    engine_->context.mode = before;
  co_return status;
}

void Cache::set_budget(BudgetSpec budget) {
  engine_->context.tick();
  engine_->context.budget.set_spec(budget);
}

bool Cache::writes_outlast_process() const {
  const auto is_settled = [this](const Volume* volume) {
    return engine_->journal.is_durable(volume->last_dirty_record) && !volume->lost_client_writes();
  };
  return engine_->context.mode != Mode::kWriteBack && engine_->catalog.dirty() == 0 &&
         std::ranges::all_of(engine_->volumes.bound(), is_settled);
}

void Cache::on_lost_writes(VolumeId volume, std::function<void()> handler) {
  engine_->volumes[volume].on_lost_writes = std::move(handler);
}

Task<Status> Cache::drain() {
  Engine& engine = *engine_;
  do {
    TENURE_CO_TRY(engine.appender.make_durable(Appender::Which::kAll));
    while (engine.collector.is_busy() || engine.containers.erasures_under_way() > 0) {
      if (engine.containers.erasures_under_way() > 0) engine.journal.commit_soon();
      co_await engine.context.progress.wait();
    }
  } while (!engine.appender.is_empty());
  co_return co_await engine.journal.commit(engine.journal.end());
}

CacheStats Cache::stats() const {
  Engine& engine = *engine_;
  CacheStats stats{.id = engine.context.id,
                   .layout = engine.context.layout,
                   .mode = engine.context.mode,
                   .policy = engine.context.options.policy.name,
                   .flash_failed = engine.flash.failed(),
                   .flash_failure = engine.flash.failure().message(),
                   .uptime = engine.context.tick() - engine.context.started,
                   .dirty_allowed = blocks_to_bytes(engine.destager.limit()),
                   .dirty_age = engine.destager.dirty_age(),
                   .dram_size = blocks_to_bytes(engine.context.shape.dram_frames),
                   .dram_used = engine.dram.used(),
                   .containers = engine.containers.counts(),
                   .max_erase_count = engine.containers.max_erase_count(),
                   .lifetime_erasures = engine.containers.total_erasures(),
                   .lifetime_written = engine.journal.lifetime_written(),
                   .budget = engine.context.budget.spec(),
                   .budget_balance = engine.context.budget.balance(),
                   .budget_burst = engine.context.budget.burst(),
                   .budget_earned = engine.context.budget.earned(),
                   .budget_spent = engine.context.budget.spent(),
                   .flash = engine.flash.counters,
                   .read_around = engine.waiting.stats(),
                   .recovery = engine.recovery,
                   .policy_gauges = engine.context.policy->gauges()};
  stats.flash.flushes = engine.flash.flushes();
  for (const Volume* volume : engine.volumes.bound()) {
    if (volume->is_absent()) continue;
    stats.volumes.push_back(volume->stats());
    engine.destager.of(*volume).describe(stats.volumes.back().trouble);
    stats.volumes.back().trouble.ledger_error = volume->ledger_status().message();
    stats.cached += stats.volumes.back().cached;
    stats.dirty += stats.volumes.back().dirty;
  }
  return stats;
}

Task<> Cache::stop_detaching() {
  engine_->destager.stop();
  co_await engine_->detaches.close();
}

Task<Status> Cache::stop() { return stop_engine(*engine_); }

}  // namespace tenure
