#pragma once

#include "io/loop.h"

namespace tenure {

/// A condition variable for the coroutines of one loop. Wait in a loop around the condition.
class WaitQueue {
 public:
  explicit WaitQueue(Loop& loop) : loop_(loop) {}

  Loop::Wait wait() { return {loop_, &waiters_, std::nullopt}; }
  Loop::Wait wait_until(Instant deadline) { return {loop_, &waiters_, deadline}; }
  Loop::Wait wait_for(Duration duration) { return wait_until(loop_.now() + duration); }

  void notify_one() {
    if (!waiters_.empty()) loop_.wake(waiters_.front());
  }
  void notify_all() {
    while (!waiters_.empty()) loop_.wake(waiters_.front());
  }
  [[nodiscard]] bool has_waiters() const { return !waiters_.empty(); }

 private:
  Loop& loop_;
  WaiterList waiters_;
};

}  // namespace tenure
