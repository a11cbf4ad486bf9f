#include "ftl/common/flush_group.h"

namespace tenure {

Task<Status> FlushGroup::flush_until(uint64_t needed, uint64_t failures_before) {
  while (finished_ < needed && failures_ == failures_before) {
    if (started_ != finished_) {
      co_await finished_signal_.wait();
      continue;
    }
    ++started_;
    const Instant begun = loop_.now();
    const Status status = co_await device_.flush();
    last_ended_ = loop_.now();
    last_took_ = last_ended_ - begun;
    ++finished_;
    if (!status.ok()) {
      ++failures_;
      last_failed_ = finished_;
      last_failure_ = status;
    }
    if (!status.ok() && status.code() != kGivenUp) {
      ++losses_;
      last_loss_ = status;
    }
    finished_signal_.notify_all();
  }
  co_return failures_ == failures_before ? Status() : last_failure_;
}

}  // namespace tenure
