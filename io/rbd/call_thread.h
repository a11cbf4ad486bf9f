#pragma once

#include <functional>
#include <memory>

#include "base/result.h"
#include "base/units.h"

namespace tenure {

/// A thread for calls that may never return. It runs jobs in order, and a caller waits only while
/// the thread makes progress. A job can outlive its caller, so it must own what it uses.
class CallThread {
 public:
  /// What becomes of a job that its caller has stopped waiting for.
  enum class IfLate : uint8_t { kCancel, kFinish };

  /// `chore` runs between jobs, once in each `period`. The thread keeps it until it ends.
  CallThread(std::function<void()> chore, Duration period);

  /// Fails with ETIMEDOUT once the thread has been in one call for `patience`, even one of an
  /// earlier job.
  Status run(std::function<Status()> job, Duration patience, IfLate if_late = IfLate::kCancel);
  /// For how long the thread has been in one call.
  [[nodiscard]] Duration stall() const;
  /// The thread ends after the jobs that it has. It must be called.
  void finish();
  /// After finish(), waits for those jobs as run() would. False if it gave up.
  [[nodiscard]] bool wait_for_end(Duration patience);

  /// For a job, before each call. False if the job is cancelled.
  [[nodiscard]] static bool report_progress();
  /// For a job: unless it is cancelled already, `steps` runs to its end whatever the caller does.
  static Status without_cancelling(const std::function<Status()>& steps);

 private:
  struct Job;
  struct Shared;

  static void work(const std::shared_ptr<Shared>& shared, const std::function<void()>& chore,
                   Duration period);

  static thread_local Shared* own_;
  std::shared_ptr<Shared> shared_;
};

}  // namespace tenure
