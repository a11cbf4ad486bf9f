#pragma once

#include <algorithm>
#include <ctime>
#include <memory>

#include "io/event_loop.h"

namespace tenure {

/// Both throw Failure. Use EventLoop::create().
std::unique_ptr<EventLoop> make_uring_loop();
std::unique_ptr<EventLoop> make_epoll_loop();

/// A time to wait, in the kernel's form. A negative one is zero.
inline timespec to_timespec(Duration wait) {
  wait = std::max(wait, Duration::zero());
  const auto seconds = std::chrono::duration_cast<std::chrono::seconds>(wait);
  return {.tv_sec = seconds.count(), .tv_nsec = (wait - seconds).count()};
}

}  // namespace tenure
