#pragma once

#include <boost/intrusive/list.hpp>
#include <boost/intrusive/set.hpp>
#include <coroutine>
#include <cstddef>
#include <optional>
#include <span>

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

  /// Resumes the waiter on the next turn, never from inside this call.
  void wake(Waiter& waiter);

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

  [[nodiscard]] bool has_ready() const { return !ready_.empty(); }
  [[nodiscard]] std::optional<Instant> next_deadline() const;

 private:
  WaiterList ready_;
  boost::intrusive::multiset<
      Waiter, boost::intrusive::constant_time_size<false>,
      boost::intrusive::member_hook<Waiter, decltype(Waiter::timer_hook), &Waiter::timer_hook>>
      timers_;
};

}  // namespace tenure
