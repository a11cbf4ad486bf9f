#pragma once

#include <array>
#include <cstdint>
#include <optional>

#include "io/cost_fit.h"
#include "io/disk_meter.h"
#include "io/recent_values.h"

namespace tenure {

/// Learns a disk's cost from when its requests begin and end.
///
/// A disk is taken to serve some number of requests at once, and to queue the rest. A request's
/// service begins when enough of those before it have ended, so its time in the queue can be taken
/// off. That number is the one which makes requests under load as quick as those that found the
/// disk idle.
class CostLearner {
 public:
  /// What begin() knows of a request. Hand each back to end() once.
  struct Ticket {
    Instant begun;
    uint64_t number = 0;
    bool found_idle = false;
    Direction direction = Direction::kRead;
    Approach approach;
    Bytes length;  ///< 0 for a request that takes the disk's time and teaches nothing.
  };

  Ticket begin(Instant now, Direction direction, Extent extent);
  /// For a flush, a discard or a zeroing.
  Ticket begin_other(Instant now);
  void end(Instant now, const Ticket& ticket, bool succeeded);

  /// That of reads, or failing those of writes, which a disk's cache can flatter. Until
  /// is_learned() it is the default.
  [[nodiscard]] const DiskCost& cost() const { return leading_fit().cost(); }
  [[nodiscard]] bool is_learned() const { return leading_fit().is_learned(); }

 private:
  static constexpr size_t kBatch = 64;

  struct Ended {
    Ticket ticket;
    uint64_t place = 0;  ///< In the order of ending.
  };

  [[nodiscard]] const CostFit& leading_fit() const { return fits_[fits_[0].is_learned() ? 0 : 1]; }
  [[nodiscard]] Instant end_at(uint64_t place) const { return ends_[place % ends_.size()]; }
  [[nodiscard]] double service_seconds(const Ended& request, uint32_t width) const;
  /// A service time over what the present fit expects.
  [[nodiscard]] double slowness(const Ended& request, uint32_t width) const;
  void learn_width();
  void learn_from_batch();

  uint64_t begun_ = 0;
  uint64_t ended_ = 0;
  Offset head_{UINT64_MAX};
  RecentReads reads_;
  std::array<Instant, 1024> ends_{};
  RecentValues<Ended, kBatch> batch_;
  RecentValues<Ended, 15> found_idle_;
  uint64_t last_idle_place_ = 0;
  uint32_t width_ = 1;
  double crowded_ends_ = 0;      // The share of requests that end right after another.
  std::array<CostFit, 2> fits_;  // By Direction.
};

}  // namespace tenure
