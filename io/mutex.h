#pragma once

#include <utility>

#include "io/wait_queue.h"

namespace tenure {

/// Lets the coroutines of one loop through one at a time, in order of arrival.
class Mutex {
 public:
  class [[nodiscard]] Guard {
   public:
    explicit Guard(Mutex& mutex) : mutex_(&mutex) {}
    Guard(Guard&& other) noexcept : mutex_(std::exchange(other.mutex_, nullptr)) {}
    Guard& operator=(Guard&&) = delete;
    ~Guard() {
      if (mutex_ == nullptr) return;
      ++mutex_->serving_;
      mutex_->released_.notify_all();
    }

   private:
    Mutex* mutex_;
  };

  explicit Mutex(Loop& loop) : released_(loop) {}

  Task<Guard> lock() {
    const uint64_t ticket = next_ticket_++;
    while (serving_ != ticket) co_await released_.wait();
    co_return Guard(*this);
  }

 private:
  WaitQueue released_;
  uint64_t next_ticket_ = 0;
  uint64_t serving_ = 0;
};

}  // namespace tenure
