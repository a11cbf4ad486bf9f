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
/// disk idle. A throttled link is different: it shares itself among all that are in flight.
class CostLearner {
 public:
  /// What begin() knows of a request. Hand each back to end() once.
  struct Ticket {
    Instant begun;
    uint64_t number = 0;
    double share_at_begin = 0;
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
    uint64_t place = 0;         ///< In the order of ending.
    double shared_seconds = 0;  ///< Its service time, if the disk shares itself.
  };
  using Batch = RecentValues<Ended, kBatch>;

  [[nodiscard]] const CostFit& leading_fit() const { return fits_[fits_[0].is_learned() ? 0 : 1]; }
  [[nodiscard]] Instant end_at(uint64_t place) const { return ends_[place % ends_.size()]; }
  [[nodiscard]] double service_seconds(const Ended& request, uint32_t width) const;
  /// A service time over what the present fit expects.
  [[nodiscard]] double slowness(const Ended& request, uint32_t width) const;
  void advance_share(Instant now);
  /// The batch's seeks that found the disk busy. Those that found it idle are kept apart.
  Batch sort_by_load();
  void learn_discipline(const Batch& loaded);
  void learn_width(const Batch& loaded);
  void doubt_width(const Batch& loaded);
  /// Learning costs more than the requests to a fast disk do, so it is rationed.
  bool may_learn(Instant now);
  void learn_from_batch();

  uint64_t begun_ = 0;
  uint64_t ended_ = 0;
  Offset head_{UINT64_MAX};
  RecentReads reads_;
  std::array<Instant, 1024> ends_{};
  Batch batch_;
  RecentValues<Ended, 15> found_idle_;
  Batch quickest_;  // The recent batch under load that was answered soonest.
  uint64_t last_idle_place_ = 0;
  uint32_t width_ = 1;
  double crowded_ends_ = 0;   // The share of requests that end right after another.
  double pace_at_width_ = 0;  // Seconds between ends, when the width was learned.
  int slow_batches_ = 0;
  Instant last_event_;
  Instant rested_at_;  // When all the learning so far will have been paid for.
  double share_ = 0;   // The seconds that a request would have got, had it always been in flight.
  // How often the larger requests are the slower ones, by each account of the disk. Chance is 0.5.
  double sizes_explain_turns_ = 0.5;
  double sizes_explain_shares_ = 0.5;
  std::array<CostFit, 2> fits_;  // By Direction.
};

}  // namespace tenure
