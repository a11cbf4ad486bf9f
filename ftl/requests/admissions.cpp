#include "ftl/requests/admissions.h"

namespace tenure {

bool Admissions::try_store(const Appender::Block& block) {
  if (!engine_.context.budget.allows(blocks_to_bytes(1))) {
    const std::optional<Slot> slot = engine_.catalog.find(block.key);
    if (!slot || !engine_.appender.is_rewritable(*slot)) {
      ++engine_.flash.counters.skipped_for_budget;
      return true;
    }
  }
  return engine_.appender.try_append(block);
}

bool Admissions::offer(const Appender::Block& block) {
  if (try_store(block)) return true;
  if (patience_ != Patience::kNone) return false;
  ++engine_.flash.counters.skipped_for_room;
  return true;
}

Task<> Admissions::offer_again(Appender::Block block) {
  for (int turn = 0; !engine_.flash.failed(); ++turn) {
    if (patience_ == Patience::kAFewTurns) {
      if (turn == kFewTurns) break;
      co_await engine_.context.loop.yield();
    } else {
      if (engine_.context.stopping || engine_.collector.is_stuck()) break;
      co_await engine_.context.progress.wait();
    }
    // Another reader of the same block may have been first.
    if (engine_.catalog.rules_out(block.key, block.valid) || try_store(block)) co_return;
  }
  ++engine_.flash.counters.skipped_for_room;
  patience_ = Patience::kNone;
}

}  // namespace tenure
