#pragma once

#include <vector>

#include "daemon/front_ends/front_end_stats.h"
#include "io/loop_threads.h"

namespace tenure {

/// The threads that take clients' requests, each with its own counts.
class FrontEndThreads {
 public:
  explicit FrontEndThreads(const LoopThreads& threads)
      : threads_(threads), stats_(threads.size()) {}

  [[nodiscard]] size_t size() const { return threads_.size(); }
  [[nodiscard]] EventLoop& home() const { return threads_[0]; }
  [[nodiscard]] EventLoop& loop(size_t thread) const { return threads_[thread]; }
  /// Only for that thread.
  [[nodiscard]] FrontEndStats& stats(size_t thread) { return stats_[thread]; }

  /// Only for home.
  [[nodiscard]] FrontEndStats total() const {
    FrontEndStats sum;
    for (size_t thread = 0; thread < size(); ++thread)
      loop(thread).call_and_wait([&] { sum += stats_[thread]; });
    return sum;
  }

 private:
  const LoopThreads& threads_;
  std::vector<FrontEndStats> stats_;
};

}  // namespace tenure
