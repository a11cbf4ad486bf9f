#pragma once

#include <cstdint>

#include "io/device.h"
#include "io/wait_queue.h"

namespace tenure {

/// Runs a device's flushes one at a time, each on behalf of all who were waiting. One at a time
/// matters: a flush that succeeds proves nothing while an earlier one may still fail.
class FlushGroup {
 public:
  FlushGroup(Loop& loop, Device& device) : device_(device), finished_signal_(loop) {}

  /// Take this before writing, and give it to flush().
  [[nodiscard]] uint64_t failures() const { return failures_; }
  [[nodiscard]] uint64_t flushes() const { return finished_; }

  /// Succeeds if the writes that have finished are durable, and no flush has failed since
  /// failures() was `failures_before`.
  Task<Status> flush(uint64_t failures_before);

 private:
  Device& device_;
  WaitQueue finished_signal_;
  uint64_t started_ = 0;
  uint64_t finished_ = 0;
  uint64_t failures_ = 0;
  Status last_failure_;
};

}  // namespace tenure
