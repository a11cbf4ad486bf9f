#include "ftl/background/housekeeper.h"

#include <algorithm>

#include "ftl/engine/engine.h"

namespace tenure {
namespace {

constexpr Duration kTick = std::chrono::milliseconds(500);
constexpr Duration kLongestDoze = std::chrono::minutes(1);
constexpr Duration kDirtyBufferAge = std::chrono::seconds(5);
// A clean block gains from lingering, since an overwrite in RAM is free.
constexpr Duration kCleanBufferAge = std::chrono::minutes(10);
constexpr Duration kConfirmAfter = std::chrono::seconds(2);

}  // namespace

Housekeeper::Housekeeper(Engine& engine) : engine_(engine), work_(engine.loop) {}

// Prompt commits and early clearing keep more of the cache warm through a crash, and cost flash
// writes. Under a budget those writes are better spent on blocks.
Duration Housekeeper::patience() const {
  return std::chrono::seconds(engine_.budget.limited() ? 60 : 1);
}

void Housekeeper::want_commit() {
  if (!commit_wanted_since_ || engine_.journal.is_durable(commit_wanted_for_)) {
    commit_wanted_since_ = engine_.loop.now();
  }
  commit_wanted_for_ = engine_.journal.end();
  note_request();
}

bool Housekeeper::has_chores() const {
  if (engine_.flash.failed()) return false;
  const auto has_marks = [](const Volume* volume) { return volume->intents.marked().any(); };
  return !engine_.journal.is_durable(commit_wanted_for_) || engine_.journal.needs_confirmation() ||
         engine_.appender.holds_dirty() || std::ranges::any_of(engine_.volumes, has_marks);
}

Task<> Housekeeper::run() {
  while (!engine_.stopping) {
    co_await work_.wait_for(kTick);
    if (engine_.stopping) break;
    const Instant now = engine_.tick();
    engine_.destager.wake();
    engine_.retentions.prune(now);
    if (engine_.flash.failed()) {
      // Whoever depends on the ledger checks for itself.
      static_cast<void>(co_await engine_.update_ledgers());
    } else {
      engine_.appender.write_older_than(now - kDirtyBufferAge, now - kCleanBufferAge);
      engine_.collector.retry_parked();
      engine_.collector.wake();
      tend_log(now);
    }
    if (!has_chores() && !engine_.stopping) {
      dozing_ = true;
      co_await work_.wait_for(kLongestDoze);
      dozing_ = false;
    }
  }
}

void Housekeeper::tend_log(Instant now) {
  Journal& journal = engine_.journal;
  if (std::exchange(last_log_end_, journal.end()) != journal.end()) log_quiet_since_ = now;
  if (now - log_quiet_since_ >= kConfirmAfter) journal.confirm_last_commit();
  if (!engine_.budget.allows(blocks_to_bytes(1))) return;

  if (!journal.is_durable(commit_wanted_for_) &&
      now - commit_wanted_since_.value_or(now) >= patience()) {
    journal.commit_soon();
  }
  if (!sweeping_ && now - last_intent_sweep_ >= 3 * patience()) {
    last_intent_sweep_ = now;
    sweeping_ = true;
    engine_.workers.spawn(clear_intents());
  }
}

Task<> Housekeeper::clear_intents() {
  // Not over the bound volumes: a detach may change that list while this waits.
  for (const std::unique_ptr<Volume>& place : engine_.volume_table) {
    if (!place) continue;
    Volume& volume = *place;
    const IntentMap::Regions idle = volume.intents.take_idle();
    if (idle.none() || !volume.requests.is_open()) continue;
    const Gate::Pass pass(volume.requests);
    const Status flushed = co_await volume.flush_client_writes();
    if (!flushed.ok()) continue;
    co_await engine_.journal.wait_for_room();
    volume.intents.unmark(idle);
    want_commit();
  }
  sweeping_ = false;
}

}  // namespace tenure
