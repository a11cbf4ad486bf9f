#include "io/sim_loop.h"

#include <algorithm>

#include "base/result.h"

namespace tenure {

void SimLoop::advance_to(Instant time) {
  settle();
  while (next_deadline().value_or(Instant::max()) <= time) {
    turn();
    settle();
  }
  now_ = std::max(now_, time);
}

void SimLoop::poll(bool may_block, std::optional<Instant> deadline) {
  if (!may_block) return;
  if (!deadline) throw Failure("simulation is deadlocked: every task waits, and none for a time");
  now_ = std::max(now_, *deadline);
}

}  // namespace tenure
