#pragma once

#include <boost/intrusive/list.hpp>
#include <cstddef>

#include "base/result.h"
#include "io/task.h"
#include "io/wait_queue.h"

namespace tenure {

/// Owns tasks that run side by side. An exception that leaves one ends the process.
///
/// Destroying the group destroys unfinished tasks where they wait. That is how a simulation cuts
/// the power; with real I/O in flight, join() first.
class TaskGroup {
 public:
  explicit TaskGroup(Loop& loop) : finished_(loop) {}
  TaskGroup(const TaskGroup&) = delete;
  TaskGroup& operator=(const TaskGroup&) = delete;
  ~TaskGroup() { cancel(); }

  /// Runs the task at once, up to its first wait.
  void spawn(Task<> task) { run(std::move(task)); }
  /// The same, and join() reports the first error.
  void spawn(Task<Status> task) { run(std::move(task)); }

  /// Waits until at most `limit` tasks are left.
  Task<> wait_for_at_most(size_t limit);
  /// Waits for every task.
  Task<Status> join();
  /// Destroys unfinished tasks.
  void cancel();

  [[nodiscard]] size_t size() const { return members_.size(); }

 private:
  struct Member {
    struct promise_type : PooledFrame, boost::intrusive::list_base_hook<> {
      template <typename T>
      promise_type(TaskGroup& owner, Task<T>& /*task*/) : group(owner) {
        group.members_.push_back(*this);
      }
      ~promise_type() {
        group.members_.erase(group.members_.iterator_to(*this));
        group.finished_.notify_all();
      }
      Member get_return_object() { return {}; }
      std::suspend_never initial_suspend() noexcept { return {}; }
      std::suspend_never final_suspend() noexcept { return {}; }
      void return_void() {}
      [[noreturn]] void unhandled_exception() { std::terminate(); }

      TaskGroup& group;
    };
  };

  Member run(Task<> task);
  Member run(Task<Status> task);

  WaitQueue finished_;
  boost::intrusive::list<Member::promise_type> members_;
  Status status_;
};

}  // namespace tenure
