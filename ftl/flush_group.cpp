#include "ftl/flush_group.h"

namespace tenure {

Task<Status> FlushGroup::flush(uint64_t failures_before) {
  const uint64_t needed = started_ + 1;
  while (finished_ < needed && failures_ == failures_before) {
    if (started_ != finished_) {
      co_await finished_signal_.wait();
      continue;
    }
    ++started_;
    const Status status = co_await device_.flush();
    ++finished_;
    if (!status.ok()) {
      ++failures_;
      last_failure_ = status;
    }
    finished_signal_.notify_all();
  }
  co_return failures_ == failures_before ? Status() : last_failure_;
}

}  // namespace tenure
