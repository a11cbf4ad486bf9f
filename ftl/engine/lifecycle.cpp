#include "ftl/engine/lifecycle.h"

#include <algorithm>

#include "base/log.h"
#include "ftl/disks/fingerprint.h"

namespace tenure {
namespace {

/// Saved state starts with the policy's name and a zero byte.
std::span<const std::byte> state_prefix(const Engine& engine) {
  const std::string& name = engine.context.options.policy.name;
  return std::as_bytes(std::span(name.c_str(), name.size() + 1));
}

void restore_learned_state(Engine& engine, const LogImage& image) {
  if (image.last.epoch > 0) {
    engine.context.budget.resume(static_cast<double>(image.last.budget_balance),
                                 engine.context.loop.wall_time() - image.last.written_at);
  }
  const std::span<const std::byte> state = image.policy_state;
  const std::span<const std::byte> prefix = state_prefix(engine);
  if (image.last.stopped && state.size() >= prefix.size() &&
      std::ranges::equal(prefix, state.first(prefix.size()))) {
    engine.context.policy->restore(state.subspan(prefix.size()));
  }
}

void log_learned_state(Engine& engine) {
  constexpr size_t kPieceSize = kPagePayloadSize / 4 - 8;
  const std::span<const std::byte> prefix = state_prefix(engine);
  std::vector<std::byte> state = engine.context.policy->save();
  TENURE_CHECK(state.size() <= Policy::kMaxSavedState);
  state.insert(state.begin(), prefix.begin(), prefix.end());
  for (size_t at = 0; at < state.size(); at += kPieceSize) {
    engine.journal.append(
        PolicyStateRecord{static_cast<uint32_t>(at),
                          std::span(state).subspan(at, std::min(kPieceSize, state.size() - at))});
  }
}

// No copy of the cache may take this start's epoch again, so the ledger learns it before the log.
Task<Status> record_start(Engine& engine, const Binding& binding) {
  if (!binding.first_entry) co_return Status();
  LedgerEntry entry = *binding.first_entry;
  entry.epoch = engine.journal.epoch();
  co_return co_await engine.context.ledger.store(binding.identity(), entry);
}

/// The outcome of a step that writes to the cache device, as far as the start is concerned.
Status after_flash_step(Engine& engine, const Status& status) {
  if (status.ok() || !engine.context.options.accept_read_only) return status;
  engine.flash.fail(status);
  return {};
}

Task<Status> bind_volume(Engine& engine, const Binding& binding) {
  Volume& volume = engine.volumes[binding.record.id];
  if (volume.is_absent()) {
    co_await volume.requests.close();
    if (!binding.is_absent()) co_return after_flash_step(engine, co_await engine.unbind(volume));
  }
  const std::function<bool(const BlockIndex::Entry&)> doomed = [&](const BlockIndex::Entry& entry) {
    if (entry.dirty) return binding.trust == Binding::Trust::kNothing;
    return binding.trust != Binding::Trust::kAll || volume.intents.is_marked(entry.key()) ||
           !binding.vouches_for(engine.catalog.find(entry.key()).value(), entry.key());
  };
  if (binding.trust != Binding::Trust::kAll || binding.unchecked_from || volume.intents.any()) {
    engine.recovery.dropped_blocks += co_await engine.drop_blocks(volume, doomed);
  }
  if (volume.is_absent()) co_return Status();
  // What a killed process wrote may still be in the disk's cache, and no mark will cover it.
  TENURE_CO_TRY(volume.flush(0));
  co_await volume.watch.reset(binding.evidence);
  volume.rebind(engine.context.options.offline ? binding.record.name : binding.disk.name);
  engine.recovery.dirty_blocks += volume.dirty_blocks;
  engine.recovery.clean_blocks += volume.cached_blocks - volume.dirty_blocks;
  engine.recovery.changed_disks += binding.changed ? 1 : 0;
  co_return Status();
}

Task<Status> begin_log(Engine& engine) {
  // First, because zones that are still open may keep the log from opening its own.
  if (engine.flash.zoned()) TENURE_CO_TRY(engine.containers.close_recovered_zones());
  co_return co_await engine.journal.begin();
}

Task<Status> commit_recovery(Engine& engine, const LogImage& image) {
  TENURE_CO_TRY(engine.journal.commit(engine.journal.end()));
  if (image.lost_pages + image.repaired_pages > 0) {
    log_warning("the metadata log had {} pages mended and {} lost; it is written afresh",
                image.repaired_pages, image.lost_pages);
    TENURE_CO_TRY(engine.checkpointer.rewrite_everything());
  }

  if (engine.flash.zoned()) TENURE_CO_TRY(engine.containers.reset_empty_zones());
  co_return Status();
}

Task<Status> recover(Engine& engine, const LogImage& image, const std::vector<Binding>& bindings) {
  for (const Binding& binding : bindings) TENURE_CO_TRY(record_start(engine, binding));
  Status status = after_flash_step(engine, co_await begin_log(engine));
  if (!status.ok()) co_return status;
  engine.context.tasks.spawn(engine.journal.run());
  for (const Binding& binding : bindings) TENURE_CO_TRY(bind_volume(engine, binding));
  status = after_flash_step(engine, co_await commit_recovery(engine, image));
  if (!status.ok()) co_return status;
  co_return co_await engine.volumes.update_ledgers();
}

Task<> end_tasks(Engine& engine) {
  engine.appender.stop();
  engine.journal.stop();
  co_await engine.context.tasks.wait_for_at_most(0);
}

Task<Status> flush_for_good(Volume& volume) {
  if (volume.is_absent()) co_return Status();
  TENURE_CO_TRY(volume.flush(volume.flush_failures()));
  TENURE_CO_TRY(volume.flush_client_writes());
  volume.is_at_rest = true;
  co_return Status();
}

/// Fingerprints a disk that is at rest, so that no region need stay marked.
Task<Status> settle_disk(Engine& engine, Volume& volume) {
  if (!volume.is_at_rest || engine.flash.failed()) co_return Status();
  DiskSurvey survey;
  if (volume.disk().info().holds_data)
    survey = co_await engine.context.options.survey(volume.disk());
  DiskEvidence evidence = co_await gather_evidence(volume.disk(), survey);
  co_await volume.watch.reset_for_good(std::move(evidence));
  const std::optional<Fingerprint> fingerprint =
      co_await take_fingerprint(volume.disk(), volume.size());
  if (fingerprint) volume.set_fingerprint(*fingerprint);
  volume.intents.reset(volume.size());
  engine.journal.append(volume.record());
  co_return Status();
}

}  // namespace

Task<Status> start_engine(Engine& engine, const LogImage& image, std::vector<Binding> bindings) {
  for (const Binding& binding : bindings) {
    Volume& volume = engine.volumes.add(binding.record, binding.disk.device);
    volume.intents.recover(image.marks);
    volume.configure(binding.disk.options);
  }
  engine.catalog.count_recovered();
  restore_learned_state(engine, image);
  engine.recovery.clean_stop = image.last.stopped;
  engine.recovery.flash_read = image.bytes_read;
  engine.recovery.repaired_pages = image.repaired_pages;

  Status status = co_await recover(engine, image, bindings);
  if (!status.ok()) co_await end_tasks(engine);
  co_return status;
}

Task<> abandon_engine(Engine& engine) { return end_tasks(engine); }

void run_engine(Engine& engine) {
  engine.catalog.introduce_to_policy();
  engine.context.tasks.spawn(engine.appender.run());
  for (Volume* volume : engine.volumes.bound()) engine.destager.start(*volume);
  engine.context.workers.spawn(engine.collector.run());
  engine.context.workers.spawn(engine.housekeeper.run());
  for (Volume* volume : engine.volumes.bound()) engine.context.workers.spawn(volume->watch.run());
}

// The ledger first says that the disk is released. So if a crash leaves the volume in the log, a
// start without its disk forgets it.
Task<Status> add_volume(Engine& engine, const Binding& binding) {
  LedgerEntry entry{.cache = engine.context.id,
                    .missed_writes = true,
                    .volume = binding.record.id,
                    .epoch = engine.journal.epoch()};
  entry.reached.push_back(engine.journal.durable_progress());
  TENURE_CO_TRY(engine.context.ledger.store(binding.identity(), entry));

  Volume& volume = engine.volumes.add(binding.record, binding.disk.device);
  volume.configure(binding.disk.options);
  engine.destager.start(volume);
  TENURE_CO_TRY(volume.flush(0));
  co_await volume.watch.reset(binding.evidence);
  co_await engine.journal.wait_for_room();
  volume.rebind(binding.disk.name);
  // If this fails the cache is out of service, which the ledger then says.
  static_cast<void>(co_await engine.journal.commit(engine.journal.end()));
  engine.context.workers.spawn(volume.watch.run());
  co_return co_await volume.update_ledger();
}

Task<Status> quiesce_engine(Engine& engine) {
  co_await engine.detaches.close();
  for (Volume* volume : engine.volumes.bound()) volume->closing = true;
  engine.context.progress.notify_all();
  for (const std::unique_ptr<Volume>& volume : engine.volumes.all()) {
    if (!volume) continue;
    co_await volume->requests.close();
    volume->watch.wake();
  }
  // If the cache fails to take its last dirty blocks, the disks still can.
  Status status = co_await engine.appender.make_durable(Appender::Which::kAll);
  status.update(co_await engine.journal.commit(engine.journal.end()));
  if (engine.flash.failed()) {
    const WriteOutReport report = co_await engine.destager.destage_all();
    status = report.status;
  }

  engine.context.stopping = true;
  engine.context.collector_work.notify_one();
  engine.destager.stop();
  engine.context.housekeeper_doze.wake();
  co_await engine.context.workers.wait_for_at_most(0);
  // Only copy-forward can have added blocks since, and their older copies are in the log.
  static_cast<void>(co_await engine.appender.make_durable(Appender::Which::kAll));
  static_cast<void>(co_await engine.journal.commit(engine.journal.reserve_position()));
  co_await end_tasks(engine);
  TaskGroup disks(engine.context.loop);
  for (Volume* volume : engine.volumes.bound()) disks.spawn(flush_for_good(*volume));
  status.update(co_await disks.join());
  co_return status;
}

Task<Status> close_engine(Engine& engine) {
  TaskGroup disks(engine.context.loop);
  for (Volume* volume : engine.volumes.bound()) disks.spawn(settle_disk(engine, *volume));
  Status status = co_await disks.join();
  if (!engine.flash.failed()) {
    log_learned_state(engine);
    const Status finished = co_await engine.journal.finish();
    if (!finished.ok()) engine.flash.fail(finished);
  }
  for (Volume* volume : engine.volumes.bound()) {
    if (!volume->is_absent()) status.update(co_await volume->rewrite_ledger());
  }
  co_return status;
}

}  // namespace tenure
