#pragma once

#include <deque>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "io/mutex.h"
#include "io/timed_device.h"
#include "tests/ftl/simulator/world.h"

namespace tenure::testing {

/// For one life: makes the last disk hang as the world's faults say, puts the disks under a time
/// limit as the daemon does, and says how long a request may take.
class Hangs {
 public:
  explicit Hangs(World& world);
  Hangs(const Hangs&) = delete;
  Hangs& operator=(const Hangs&) = delete;
  ~Hangs();

  /// The same disks, as the cache is to see them.
  std::vector<Backing> limit(std::vector<Backing> disks);
  [[nodiscard]] uint64_t timeouts() const;

  /// Ends once a request that begins now has taken too long. It needs one disk, or else all.
  Task<> wait_until_overdue(std::optional<size_t> disk);

 private:
  Duration draw_stall();

  World& world_;
  size_t hanging_disk_;
  std::optional<Duration> time_limit_;
  Instant paused_until_;
  Instant hangs_until_;  // The end of the last hang that has begun.
  Mutex shared_queue_;
  std::vector<std::unique_ptr<Device>> saboteurs_;
  std::deque<TimedDevice> timed_;
};

}  // namespace tenure::testing
