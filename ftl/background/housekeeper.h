#pragma once

#include <optional>

#include "ftl/ssd/journal.h"
#include "io/wait_queue.h"

namespace tenure {

/// Does what falls due with time: writes lingering buffers, commits the log, clears write-intent
/// marks, and lets the policy expire containers. It sleeps longer while there is nothing to do.
class Housekeeper {
 public:
  explicit Housekeeper(Engine& engine);

  /// Something was logged that nobody waits for, but that a crash should not undo for long.
  void want_commit();
  void note_request() {
    if (dozing_) work_.notify_one();
  }

  Task<> run();
  void stop() { work_.notify_all(); }

 private:
  [[nodiscard]] Duration patience() const;
  [[nodiscard]] bool has_chores() const;
  void tend_log(Instant now);
  Task<> clear_intents();

  Engine& engine_;
  std::optional<Instant> commit_wanted_since_;
  LogPosition commit_wanted_for_{};
  LogPosition last_log_end_{};
  Instant log_quiet_since_;
  Instant last_intent_sweep_;
  bool sweeping_ = false;
  bool dozing_ = false;
  WaitQueue work_;
};

}  // namespace tenure
