#pragma once

#include <atomic>
#include <boost/intrusive/list.hpp>
#include <boost/intrusive/set.hpp>
#include <coroutine>
#include <cstddef>
#include <functional>
#include <optional>
#include <span>
#include <type_traits>

#include "base/units.h"
#include "io/task.h"

namespace tenure {

/// A suspended coroutine, in at most one queue and with at most one deadline. It lives in the
/// coroutine's frame and leaves both when that is destroyed.
struct Waiter {
  using Unlinks = boost::intrusive::link_mode<boost::intrusive::auto_unlink>;

  bool operator<(const Waiter& other) const { return deadline < other.deadline; }

  std::coroutine_handle<> handle;
  Instant deadline;
  boost::intrusive::list_member_hook<Unlinks> queue_hook;
  boost::intrusive::set_member_hook<Unlinks> timer_hook;
};

using WaiterList = boost::intrusive::list<
    Waiter, boost::intrusive::constant_time_size<false>,
    boost::intrusive::member_hook<Waiter, decltype(Waiter::queue_hook), &Waiter::queue_hook>>;

/// Runs coroutines on one thread. A subclass supplies time and I/O completions, real or simulated.
class Loop {
 public:
  /// Suspends until woken through `queue`, or until `deadline`; with neither, for one turn.
  class [[nodiscard]] Wait : public std::suspend_always {
   public:
    Wait(Loop& loop, WaiterList* queue, std::optional<Instant> deadline)
        : loop_(loop), queue_(queue), deadline_(deadline) {}
    void await_suspend(std::coroutine_handle<> handle);

   private:
    Loop& loop_;
    WaiterList* queue_;
    std::optional<Instant> deadline_;
    Waiter waiter_;
  };

  /// Moves the awaiting coroutine to another loop's thread. It must come back before it returns,
  /// and must not be destroyed while it is away.
  class [[nodiscard]] Hop {
   public:
    Hop(Loop& from, Loop& to) : from_(from), to_(to) {}
    [[nodiscard]] bool await_ready() const { return &from_ == &to_; }
    void await_suspend(std::coroutine_handle<> handle);
    void await_resume() const {}

   private:
    friend class Loop;
    Loop& from_;
    Loop& to_;
    Hop* next_ = nullptr;
    Waiter waiter_;
  };

  Loop() = default;
  Loop(const Loop&) = delete;
  Loop& operator=(const Loop&) = delete;
  virtual ~Loop() = default;

  [[nodiscard]] virtual Instant now() const = 0;
  [[nodiscard]] virtual WallTime wall_time() const = 0;

  /// Announces long-lived I/O memory, which a loop may register with the kernel.
  virtual void register_memory(std::span<std::byte> /*memory*/) {}
  virtual void unregister_memory(std::span<std::byte> /*memory*/) {}

  /// Lets completions and other coroutines run. Long jobs call it between bounded steps.
  Wait yield() { return {*this, nullptr, std::nullopt}; }
  Wait sleep_until(Instant deadline) { return {*this, nullptr, deadline}; }
  Wait sleep(Duration duration) { return sleep_until(now() + duration); }

  Hop hop_to(Loop& other) { return {*this, other}; }
  /// The loop of the calling thread if that is one of LoopThreads' own, and otherwise this one.
  Loop& or_own() { return of_this_thread != nullptr ? *of_this_thread : *this; }
  static inline thread_local constinit Loop* of_this_thread = nullptr;
  /// Its number in LoopThreads. 0 for any other thread.
  static inline thread_local constinit size_t thread_number = 0;
  static constexpr size_t kMaxThreads = 64;

  /// Resumes the waiter on the next turn, never from inside this call.
  void wake(Waiter& waiter);

  /// Runs `work` on this loop's thread between two turns, and blocks until it has. For short work,
  /// and only from this loop's thread or from LoopThreads' home.
  virtual void call_and_wait(const std::function<void()>& work) { work(); }

  /// Polls once, blocking if nothing is ready, then resumes what is ready.
  void turn();

  /// Turns until the task ends. Not for use inside a coroutine.
  template <typename T>
  T run(Task<T> task) {
    if (!task.await_ready()) {
      while (!task.done()) turn();
    }
    return task.await_resume();
  }

 protected:
  /// Submits queued I/O and wakes the waiters of finished I/O. With `may_block` it waits for
  /// one, though not beyond `deadline`.
  virtual void poll(bool may_block, std::optional<Instant> deadline) = 0;

  /// Makes a blocking poll() return. Called from other threads, and only after a Hop.
  virtual void interrupt() {}

  [[nodiscard]] bool has_ready() const { return !ready_.empty(); }
  [[nodiscard]] std::optional<Instant> next_deadline() const;

 private:
  void send_hops();
  void receive_hops();

  Hop* outbox_ = nullptr;  // Newest first, as is the inbox.
  WaiterList ready_;
  boost::intrusive::multiset<
      Waiter, boost::intrusive::constant_time_size<false>,
      boost::intrusive::member_hook<Waiter, decltype(Waiter::timer_hook), &Waiter::timer_hook>>
      timers_;
  // Other threads write these, so they have a cache line of their own.
  alignas(64) std::atomic<Hop*> inbox_ = nullptr;
  std::atomic<bool> sleeping_ = false;
};

/// Runs `task` on the thread of `there`, for a coroutine of `here`.
template <typename T>
Task<T> run_on(Loop& here, Loop& there, Task<T> task) {
  co_await here.hop_to(there);
  if constexpr (std::is_void_v<T>) {
    co_await task;
    co_await there.hop_to(here);
  } else {
    T value = co_await task;
    co_await there.hop_to(here);
    co_return value;
  }
}

}  // namespace tenure
