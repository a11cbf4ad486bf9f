#include "io/task_group.h"

namespace tenure {

TaskGroup::Member TaskGroup::run(Task<> task) { co_await task; }

TaskGroup::Member TaskGroup::run(Task<Status> task) {
  const Status status = co_await task;
  status_.update(status);
}

Task<> TaskGroup::wait_for_at_most(size_t limit) {
  while (members_.size() > limit) co_await finished_.wait();
}

Task<Status> TaskGroup::join() {
  while (!members_.empty()) co_await finished_.wait();
  co_return std::exchange(status_, Status());
}

void TaskGroup::cancel() {
  while (!members_.empty()) {
    std::coroutine_handle<Member::promise_type>::from_promise(members_.back()).destroy();
  }
}

}  // namespace tenure
