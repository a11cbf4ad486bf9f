#include "io/loop.h"

#include <utility>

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

// It only queues: the coroutine's callers have yet to suspend, and no other thread may run it
// before.
void Loop::Hop::await_suspend(std::coroutine_handle<> handle) {
  waiter_.handle = handle;
  next_ = std::exchange(from_.outbox_, this);
}

// Hops for one loop go as one chain, which keeps their order and costs one atomic operation.
void Loop::send_hops() {
  while (outbox_ != nullptr) {
    Hop* const newest = outbox_;
    Loop& target = newest->to_;
    Hop* oldest = newest;
    outbox_ = newest->next_;
    for (Hop** link = &outbox_; *link != nullptr;) {
      if (&(*link)->to_ == &target) {
        oldest = oldest->next_ = std::exchange(*link, (*link)->next_);
      } else {
        link = &(*link)->next_;
      }
    }
    oldest->next_ = target.inbox_.load(std::memory_order_relaxed);
    while (!target.inbox_.compare_exchange_weak(oldest->next_, newest)) {
    }
    if (target.sleeping_.exchange(false)) target.interrupt();
  }
}

void Loop::receive_hops() {
  if (inbox_.load(std::memory_order_relaxed) == nullptr) return;
  WaiterList arrivals;
  for (Hop* hop = inbox_.exchange(nullptr); hop != nullptr; hop = hop->next_)
    arrivals.push_front(hop->waiter_);
  ready_.splice(ready_.end(), arrivals);
}

void Loop::turn() {
  send_hops();
  if (ready_.empty()) {
    sleeping_.store(true);
    poll(inbox_.load() == nullptr, next_deadline());
    sleeping_.store(false, std::memory_order_relaxed);
  } else {
    poll(false, next_deadline());
  }
  receive_hops();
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
  send_hops();
}

}  // namespace tenure
