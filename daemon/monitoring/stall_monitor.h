#pragma once

#include <string>

#include "io/stall_watch.h"
#include "io/task_group.h"

namespace tenure {

/// Logs when something that all volumes need, and that cannot be given up, stops answering.
class StallMonitor {
 public:
  /// `name` says what `watch` is shown, as in "the SSD /dev/nvme0n1".
  StallMonitor(Loop& loop, StallWatch& watch, std::string name);

  /// For how long it has not answered, to a second. It is 0 as soon as it answers again.
  [[nodiscard]] Duration stall() const { return watch_.sample(loop_.now()); }
  /// From now on a long stall ends the process, as a crash would.
  void begin_stop() { stopping_ = true; }

 private:
  Task<> run();

  Loop& loop_;
  StallWatch& watch_;
  std::string name_;
  bool stopping_ = false;
  TaskGroup task_;
};

}  // namespace tenure
