#include "ftl/background/housekeeper.h"

#include <algorithm>

namespace tenure {
namespace {

constexpr Duration kTick = std::chrono::milliseconds(500);
constexpr Duration kLongestDoze = std::chrono::minutes(1);
constexpr Duration kDirtyBufferAge = std::chrono::seconds(5);
// A clean block gains from lingering, since an overwrite in RAM is free.
constexpr Duration kCleanBufferAge = std::chrono::minutes(10);
constexpr Duration kConfirmAfter = std::chrono::seconds(2);

}  // namespace

Housekeeper::Housekeeper(Context& context, Flash& flash, Journal& journal, VolumeTable& volumes,
                         Appender& appender, PinnedRanges& pinned, Destager& destager,
                         Collector& collector)
    : context_(context),
      flash_(flash),
      journal_(journal),
      volumes_(volumes),
      appender_(appender),
      pinned_(pinned),
      destager_(destager),
      collector_(collector) {}

// Prompt commits and early clearing keep more of the cache warm through a crash, and cost flash
// writes. Under a budget those writes are better spent on blocks.
Duration Housekeeper::patience() const {
  return std::chrono::seconds(context_.budget.limited() ? 60 : 1);
}

bool Housekeeper::has_chores() const {
  if (flash_.failed()) return false;
  const auto has_marks = [](const Volume* volume) { return volume->intents.any(); };
  return journal_.deferred_since() || journal_.needs_confirmation() || appender_.holds_dirty() ||
         std::ranges::any_of(volumes_.bound(), has_marks);
}

Task<> Housekeeper::run() {
  while (!context_.stopping) {
    co_await context_.housekeeper_doze.sleep(kTick);
    if (context_.stopping) break;
    const Instant now = context_.tick();
    destager_.wake();
    pinned_.prune(now);
    if (flash_.failed()) {
      // An error can be ignored: a write that needs the ledger repeats this, and reports it.
      static_cast<void>(co_await volumes_.update_ledgers());
    } else {
      appender_.write_older_than(now - kDirtyBufferAge, now - kCleanBufferAge);
      collector_.retry_parked();
      context_.collector_work.notify_one();
      tend_log(now);
    }
    if (!has_chores() && !context_.stopping) {
      co_await context_.housekeeper_doze.sleep_until_interrupted(kLongestDoze);
    }
  }
}

void Housekeeper::tend_log(Instant now) {
  if (std::exchange(last_log_end_, journal_.end()) != journal_.end()) log_quiet_since_ = now;
  if (now - log_quiet_since_ >= kConfirmAfter) journal_.confirm_last_commit();
  if (!context_.budget.allows(blocks_to_bytes(1))) return;

  // What is not committed is lost in a crash, so only a small share of the cache may wait.
  uint64_t cached = 0;
  for (const Volume* volume : volumes_.bound()) cached += volume->cached_blocks;
  if (now - journal_.deferred_since().value_or(now) >= patience() ||
      journal_.backlog_blocks() > cached / 64)
    journal_.commit_soon();

  for (Volume* volume : volumes_.bound()) {
    Sweep& sweep = sweeps_[raw(volume->id())];
    const bool thorough = now - sweep.last_thorough >= 3 * patience();
    const bool crowded = volume->intents.is_crowded(volume->cached_blocks);
    if (sweep.running || !(thorough || crowded) || !volume->requests.is_open()) continue;
    if (thorough) sweep.last_thorough = now;
    if (volume->intents.begin_sweep(thorough))
      context_.workers.spawn(clear_intents(*volume, crowded));
  }
}

Task<> Housekeeper::clear_intents(Volume& volume, bool urgent) {
  const Gate::Pass pass(volume.requests);
  sweeps_[raw(volume.id())].running = true;
  const Status flushed = co_await volume.flush_client_writes();
  if (flushed.ok()) {
    co_await journal_.wait_for_room();
    volume.intents.end_sweep();
    journal_.commit_eventually();
    if (urgent) journal_.commit_soon();
  }
  sweeps_[raw(volume.id())].running = false;
}

}  // namespace tenure
