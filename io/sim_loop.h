#pragma once

#include "io/loop.h"

namespace tenure {

/// A loop on a simulated clock, which jumps to the next deadline when nothing is ready.
class SimLoop final : public Loop {
 public:
  explicit SimLoop(WallTime start = {}) : start_(start) {}

  [[nodiscard]] Instant now() const override { return now_; }
  [[nodiscard]] WallTime wall_time() const override { return start_ + now_.time_since_epoch(); }

  /// Runs until everything left is waiting for a later time.
  void settle() {
    while (has_ready()) turn();
  }
  /// Moves the clock forward, running what falls due on the way. An earlier time changes nothing.
  void advance_to(Instant time);

 private:
  void poll(bool may_block, std::optional<Instant> deadline) override;

  WallTime start_;
  Instant now_;
};

}  // namespace tenure
