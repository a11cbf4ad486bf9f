#pragma once

#include <atomic>
#include <latch>
#include <memory>
#include <thread>
#include <vector>

#include "io/event_loop.h"

namespace tenure {

/// The cores that this process may run on.
unsigned usable_cores();

/// The I/O threads of a process, each with its loop: the calling thread, which is *home*, and
/// `count` - 1 more. Only home may block on another, so they cannot deadlock.
class LoopThreads {
 public:
  /// Throws Failure.
  LoopThreads(EventLoop& home, unsigned count);
  LoopThreads(const LoopThreads&) = delete;
  LoopThreads& operator=(const LoopThreads&) = delete;
  /// No coroutine may be left on the other threads.
  ~LoopThreads();

  [[nodiscard]] size_t size() const { return loops_.size(); }
  /// Home is 0.
  EventLoop& operator[](size_t index) const { return *loops_[index]; }
  [[nodiscard]] std::vector<Loop*> loops() const { return {loops_.begin(), loops_.end()}; }

 private:
  void stop();

  std::vector<EventLoop*> loops_;
  std::vector<std::thread> threads_;
  std::atomic<bool> stopping_ = false;
  std::latch parked_;  // A loop is destroyed only once no thread can send to it.
};

}  // namespace tenure
