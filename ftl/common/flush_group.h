#pragma once

#include <cstdint>

#include "io/device.h"
#include "io/wait_queue.h"

namespace tenure {

/// Runs a device's flushes one at a time, each on behalf of all who were waiting. One at a time
/// matters: a flush that succeeds proves nothing while an earlier one may still fail.
class FlushGroup {
 public:
  FlushGroup(Loop& loop, Device& device) : loop_(loop), device_(device), finished_signal_(loop) {}

  /// Take this before writing, and give it to flush().
  [[nodiscard]] uint64_t failures() const { return failures_; }
  /// The failures that may have lost writes, which is all but those given up, and the last of them.
  [[nodiscard]] uint64_t losses() const { return losses_; }
  const Status& last_loss() const { return last_loss_; }
  [[nodiscard]] uint64_t flushes() const { return finished_; }
  /// The number of the last flush that failed, or 0.
  [[nodiscard]] uint64_t last_failed() const { return last_failed_; }
  /// The writes that have finished by now are covered once flushes() reaches this.
  [[nodiscard]] uint64_t next_flush() const { return started_ + 1; }
  [[nodiscard]] Instant last_ended() const { return last_ended_; }
  [[nodiscard]] Duration last_took() const { return last_took_; }

  /// Succeeds if the writes that have finished are durable, and no flush has failed since
  /// failures() was `failures_before`.
  Task<Status> flush(uint64_t failures_before) {
    return flush_until(next_flush(), failures_before);
  }
  /// The same for the writes that had finished when next_flush() was `needed`.
  Task<Status> flush_until(uint64_t needed, uint64_t failures_before);

 private:
  Loop& loop_;
  Device& device_;
  WaitQueue finished_signal_;
  uint64_t started_ = 0;
  uint64_t finished_ = 0;
  uint64_t failures_ = 0;
  uint64_t last_failed_ = 0;
  Status last_failure_;
  uint64_t losses_ = 0;
  Status last_loss_;
  Instant last_ended_;
  Duration last_took_{0};
};

}  // namespace tenure
