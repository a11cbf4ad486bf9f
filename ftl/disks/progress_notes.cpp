#include "ftl/disks/progress_notes.h"

#include <algorithm>
#include <chrono>

namespace tenure {

Task<> ProgressNotes::note(LogPosition position) {
  constexpr Duration kLongestWait = std::chrono::milliseconds(250);
  wanted_ = std::max(wanted_, position);
  if (!writing_ && !covers(position)) context_.tasks.spawn(write_notes());
  while (!covers(position) && context_.loop.now() < write_begun_ + kLongestWait) {
    co_await noted_one_.wait_until(write_begun_ + kLongestWait);
  }
}

Task<> ProgressNotes::write_notes() {
  writing_ = true;
  while (!covers(wanted_)) {
    const LogPosition through = journal_.durable();
    write_begun_ = context_.loop.now();
    co_await context_.ledger.note(identity_, 0, journal_.durable_progress());
    noted_ = through;
    noted_one_.notify_all();
  }
  writing_ = false;
}

}  // namespace tenure
