#include "daemon/monitoring/stall_monitor.h"

#include <cstdlib>
#include <utility>

#include "base/log.h"
#include "io/timed_device.h"

namespace tenure {

StallMonitor::StallMonitor(Loop& loop, StallWatch& watch, std::string name)
    : name_(std::move(name)), task_(loop) {
  task_.spawn(run(loop, watch));
}

Task<> StallMonitor::run(Loop& loop, StallWatch& watch) {
  constexpr Duration kLongStall = std::chrono::seconds(30);
  Duration next_warning = TimedDevice::kLongWait;
  for (;;) {
    co_await loop.sleep(std::chrono::seconds(1));
    const Duration before = std::exchange(stall_, watch.sample(loop.now()));
    if (stall_ < before && before >= TimedDevice::kLongWait) {
      log_info("{} answers again", name_);
      next_warning = TimedDevice::kLongWait;
    }
    if (stall_ >= next_warning) {
      log_warning("requests have waited {:.0f} s for {} to answer", to_seconds(stall_), name_);
      next_warning = stall_ + kLongStall;
    }
    if (stopping_ && stall_ >= kLongStall) {
      log_error("cannot stop cleanly without {}; the next start recovers as after a crash", name_);
      std::_Exit(EXIT_FAILURE);
    }
  }
}

}  // namespace tenure
