#pragma once

#include <array>
#include <cstdint>
#include <optional>

#include "base/disk_cost.h"
#include "io/recent_values.h"

namespace tenure {

/// Where a request begins, seen from those before it.
struct Approach {
  enum class Kind : uint8_t {
    kSequential,  ///< Where the last one ended.
    kNear,        ///< A read, `gap` beyond a recent one: the disk may have read that far ahead.
    kSeek,
  };

  Kind kind = Kind::kSeek;
  Bytes gap;
};

/// Fits a DiskCost to the times that a disk spent on requests. It works with medians throughout,
/// so a minority of slow requests changes nothing, however slow they are.
class CostFit {
 public:
  static constexpr Bytes kMostReadAhead = 1_MiB;

  /// `seconds` must not include time in a queue.
  void add(Approach approach, Bytes length, double seconds);
  /// Brings cost() up to date. Call it at least once in 64 requests.
  void refit();

  [[nodiscard]] bool is_learned() const { return seeks_.size() >= kFewestSeeks; }
  [[nodiscard]] const DiskCost& cost() const { return cost_; }
  /// Whether such a request pays the latency, even on a disk that reads ahead.
  [[nodiscard]] bool surely_seeks(Approach approach) const;

 private:
  static constexpr size_t kFewestSeeks = 8;
  static constexpr Bytes kLeastReadAhead = 16_KiB;

  struct Timing {
    double bytes = 0;
    double seconds = 0;
  };
  using Batch = RecentValues<Timing, 64>;
  /// Of the near reads with gaps up to one power of two. Older ones count for less.
  struct NearReads {
    double count = 0;
    double quick = 0;
  };

  void note_near_read(Bytes gap, Timing timing);
  void compare_sizes(Batch& batch);
  void weigh_slopes();
  void fit_latency();
  [[nodiscard]] Bytes read_ahead() const;

  DiskCost cost_;
  RecentValues<Timing, 255> seeks_;
  Batch new_seeks_;
  Batch new_sequential_;
  RecentValues<double, 64> slopes_;  // Seconds for each byte, from pairs of requests.
  double slope_ = 1 / cost_.bytes_per_second;
  double slope_variance_ = slope_ * slope_;
  bool slope_measured_ = false;
  uint64_t refits_since_slope_ = 0;
  double last_surprise_ = 0;
  std::array<NearReads, 7> near_reads_{};  // From kLeastReadAhead to kMostReadAhead.
};

}  // namespace tenure
