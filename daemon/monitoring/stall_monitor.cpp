#include "daemon/monitoring/stall_monitor.h"

#include <cstdlib>
#include <utility>

#include "base/log.h"
#include "io/timed_device.h"

namespace tenure {

StallMonitor::StallMonitor(Loop& loop, StallWatch& watch, std::string name)
    : loop_(loop), watch_(watch), name_(std::move(name)), task_(loop) {
  task_.spawn(run());
}

Task<> StallMonitor::run() {
  constexpr Duration kLongStall = std::chrono::seconds(30);
  Duration next_warning = TimedDevice::kLongWait;
  Duration waited{0};
  for (;;) {
    co_await loop_.sleep(std::chrono::seconds(1));
    const Duration before = std::exchange(waited, stall());
    if (waited < before && before >= TimedDevice::kLongWait) {
      log_info("{} answers again", name_);
      next_warning = TimedDevice::kLongWait;
    }
    if (waited >= next_warning) {
      log_warning("requests have waited {:.0f} s for {} to answer", to_seconds(waited), name_);
      next_warning = waited + kLongStall;
    }
    if (stopping_ && waited >= kLongStall) {
      log_error("cannot stop cleanly without {}; the next start recovers as after a crash", name_);
      std::_Exit(EXIT_FAILURE);
    }
  }
}

}  // namespace tenure
