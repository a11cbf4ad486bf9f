#pragma once

#include <chrono>

#include "daemon/control/operations.h"

namespace tenure {

/// Shows write-out progress on standard error: in place on a terminal, and otherwise as a line
/// every five seconds.
class ProgressLine {
 public:
  ProgressLine() = default;
  ProgressLine(const ProgressLine&) = delete;
  ProgressLine& operator=(const ProgressLine&) = delete;
  /// Clears the line.
  ~ProgressLine();

  /// Valid while this object lives.
  OnProgress callback() {
    return [this](WriteOutProgress progress) { show(progress); };
  }

 private:
  void show(WriteOutProgress progress);

  bool on_screen_ = false;
  std::chrono::steady_clock::time_point next_line_;
};

}  // namespace tenure
