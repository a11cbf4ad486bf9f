#include "io/loop.h"

namespace tenure {

void Loop::Wait::await_suspend(std::coroutine_handle<> handle) {
  waiter_.handle = handle;
  if (queue_ != nullptr) queue_->push_back(waiter_);
  if (deadline_) {
    waiter_.deadline = *deadline_;
    loop_.timers_.insert(waiter_);
  }
  if (queue_ == nullptr && !deadline_) loop_.wake(waiter_);
}

void Loop::wake(Waiter& waiter) {
  waiter.queue_hook.unlink();
  if (waiter.timer_hook.is_linked()) waiter.timer_hook.unlink();
  ready_.push_back(waiter);
}

std::optional<Instant> Loop::next_deadline() const {
  if (timers_.empty()) return std::nullopt;
  return timers_.begin()->deadline;
}

void Loop::turn() {
  poll(ready_.empty(), next_deadline());
  if (!timers_.empty()) {
    const Instant time = now();
    while (!timers_.empty() && timers_.begin()->deadline <= time) wake(*timers_.begin());
  }
  WaiterList batch;
  batch.swap(ready_);
  while (!batch.empty()) {
    const std::coroutine_handle<> handle = batch.front().handle;
    batch.pop_front();
    handle.resume();
  }
}

}  // namespace tenure
