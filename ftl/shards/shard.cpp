#include "ftl/shards/shard.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>

#include "ftl/engine/lifecycle.h"
#include "ftl/format/log_reader.h"

namespace tenure {

Task<Result<std::unique_ptr<Shard>>> Shard::start(Loop& loop, Device& flash, Found found,
                                                  CacheOptions options, Ledger& ledger) {
  // Only now, so that a start that is refused leaves an old cache to the release that wrote it.
  Status health = found.flash_health;
  if (health.ok()) health = co_await renew_superblock(flash, found.superblock);
  if (health.ok()) health = co_await even_out_copies(flash, *found.image);
  std::unique_ptr<StandInZones> stand_ins = std::move(found.image->stand_ins);
  if (health.ok() && stand_ins) health = co_await stand_ins->close_rivals();
  if (!health.ok() && !options.accept_read_only) co_return health;
  auto engine = std::make_unique<Engine>(loop, stand_ins ? *stand_ins : flash, found.superblock,
                                         *found.image, std::move(options), ledger);
  if (stand_ins)
    stand_ins->donor = [containers = &engine->containers] { return containers->donate(); };
  if (!health.ok()) engine->flash.fail(health);
  TENURE_CO_TRY(start_engine(*engine, *found.image, std::move(found.bindings)));
  co_return std::make_unique<Shard>(std::move(stand_ins), std::move(engine));
}

Bytes Shard::memory_needed(const Layout& layout, const CacheOptions& options, size_t volumes) {
  constexpr Bytes kSmallParts = 1_MiB;
  const CacheShape shape = Context::shape_of(layout, options, std::nullopt);
  const Bytes index = BlockIndex::memory(shape.slots());
  const Bytes containers{shape.containers * (sizeof(Container) + sizeof(uint64_t))};
  const Bytes dram{uint64_t{shape.dram_frames} * DramTier::kBytesPerFrame};
  const Bytes for_a_volume = Engine::kBounceMemory + DestageBatch::buffer_size(shape, volumes);
  const Bytes buffers = Appender::memory_needed(shape) + for_a_volume * volumes +
                        Engine::fill_memory(shape) + WaitingBlocks::memory_needed(shape);
  return index + containers + dram + buffers + kSmallParts + options.policy.memory(shape);
}

Shard::Shard(std::unique_ptr<StandInZones> stand_ins, std::unique_ptr<Engine> engine)
    : stand_ins_(std::move(stand_ins)), engine_(std::move(engine)) {}

Shard::~Shard() = default;

Task<> Shard::run(bool all_have_started) {
  if (all_have_started) co_return run_engine(*engine_);
  co_await abandon_engine(*engine_);
}

std::vector<VolumeId> Shard::volumes() const {
  std::vector<VolumeId> ids;
  ids.reserve(engine_->volumes.bound().size());
  for (const Volume* volume : engine_->volumes.bound()) {
    if (!volume->is_absent()) ids.push_back(volume->id());
  }
  return ids;
}

Task<WriteOutReport> Shard::destage_all() {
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

Task<DetachReport> Shard::detach(VolumeId id, bool force, Agreement agree) {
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
  const bool agreed = co_await agree(status.ok() || force);
  if (!agreed) {
    volume.closing = false;
    status.update(co_await volume.update_ledger());
    co_return report;
  }

  co_await volume.requests.close();
  co_await engine.destager.of(volume).close();
  report.lost = blocks_to_bytes(volume.dirty_blocks);
  const Status flushed = co_await volume.flush_client_writes();
  const Status unbound = co_await engine.unbind(volume);
  volume.detached = true;
  const Status recorded = co_await volume.rewrite_ledger();
  // Either record is enough to keep the cache's contents from coming back.
  if (!unbound.ok()) report.aftermath = recorded;
  if (!force) report.aftermath.update(flushed);
  status = Status();
  co_return report;
}

std::optional<VolumeId> Shard::unused_id() const {
  for (uint32_t id = 0; id < kMaxVolumes; ++id) {
    if (!engine_->volumes.all()[id]) return VolumeId{id};
  }
  return std::nullopt;
}

Task<Status> Shard::attach(Binding binding) { co_return co_await add_volume(*engine_, binding); }

Task<> Shard::grow(VolumeId id) {
  co_await engine_->journal.wait_for_room();
  if (!engine_->volumes.check_attached(id).ok()) co_return;
  const Gate::Pass pass(engine_->volumes[id].requests);
  engine_->volumes[id].grow();
  // If this fails the cache is out of service, and takes no block beyond the old size.
  static_cast<void>(co_await engine_->volumes[id].commit(engine_->journal.end()));
}

Task<Status> Shard::configure(VolumeId id, VolumeOptions options) {
  if (!engine_->volumes.check_attached(id).ok()) co_return Status();
  Volume& volume = engine_->volumes[id];
  volume.configure(options);
  engine_->destager.wake();
  engine_->context.progress.notify_all();
  co_return co_await volume.update_ledger();
}

void Shard::set_suspect(bool suspect) {
  if (std::exchange(engine_->context.flash_is_suspect, suspect) == suspect) return;
  engine_->destager.wake();
  engine_->context.progress.notify_all();
}

WriteBudget& Shard::budget() {
  engine_->context.tick();
  return engine_->context.budget;
}

Bytes Shard::lifetime_written() const { return engine_->journal.lifetime_written(); }

bool Shard::writes_outlast_process(VolumeId id) const {
  const Volume& volume = engine_->volumes[id];
  return volume.mode() != Mode::kWriteBack && volume.dirty_blocks == 0 &&
         engine_->journal.is_durable(volume.last_dirty_record) && !volume.lost_client_writes();
}

void Shard::on_lost_writes(VolumeId volume, std::function<void()> handler) {
  engine_->volumes[volume].on_lost_writes = std::move(handler);
}

Task<Status> Shard::rehearse_start(VolumeId id) {
  if (!engine_->volumes.check_attached(id).ok()) co_return Status();
  Volume& volume = engine_->volumes[id];
  const Gate::Pass pass(volume.requests);
  const Status flushed = co_await volume.flush(volume.flush_failures());
  if (!flushed.ok()) {
    co_return Status(EBUSY, fmt::format("the disk of \"{}\" fails a flush ({}): mend it, or take "
                                        "it out with 'tenure detach --volume {} --force'",
                                        volume.name(), flushed.message(), volume.name()));
  }
  const Status stored = co_await volume.renew_ledger();
  if (stored.ok()) co_return stored;
  co_return Status(EBUSY, fmt::format("the record of \"{}\" cannot be stored ({}): mend the state "
                                      "directory, and try again",
                                      volume.name(), stored.message()));
}

Task<Status> Shard::drain() {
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

CacheStats Shard::stats() const {
  Engine& engine = *engine_;
  CacheStats stats{.id = engine.context.id,
                   .data_size = engine.context.layout.data_size(),
                   .container_size = engine.context.layout.container_size,
                   .data_containers = engine.context.layout.data_containers,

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
    if (volume->is_absent()) {
      stats.absent.push_back(volume->stats());
      continue;
    }
    stats.volumes.push_back(volume->stats());
    engine.destager.of(*volume).describe(stats.volumes.back().trouble);
    stats.volumes.back().trouble.ledger_error = volume->ledger_status().message();
    if (engine.flash.failed()) stats.volumes.back().trouble.stranded = stats.volumes.back().dirty;
    stats.cached += stats.volumes.back().cached;
    stats.dirty += stats.volumes.back().dirty;
  }
  return stats;
}

Task<> Shard::stop_detaching() {
  engine_->destager.stop();
  co_await engine_->detaches.close();
}

Task<Status> Shard::quiesce() { return quiesce_engine(*engine_); }

bool& Shard::is_at_rest(VolumeId id) { return engine_->volumes[id].is_at_rest; }

Task<Status> Shard::close() { return close_engine(*engine_); }

}  // namespace tenure
