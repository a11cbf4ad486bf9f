#pragma once

#include <functional>
#include <string>
#include <thread>

namespace tenure {

/// Draws progress on standard error, if that is a terminal, and wipes it when destroyed.
class ProgressBar {
 public:
  /// `share` gives 0 to 1, and is called on another thread.
  ProgressBar(std::string label, std::function<double()> share);

 private:
  std::jthread painter_;
};

}  // namespace tenure
