#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <cstdint>
#include <utility>

#include "base/units.h"
#include "io/loop.h"
#include "io/task.h"

namespace tenure {

/// Notices when work that cannot be given up has stopped ending. The work reads no clock.
class StallWatch {
 public:
  template <typename Work>
  Task<decltype(std::declval<Work>().await_resume())> watch(Work work) {
    Counts& counts = counts_[Loop::thread_number];
    count(counts.begun);
    auto result = co_await work;
    count(counts.ended);
    co_return result;
  }

  /// Call it often. Gives how long work has been under way with none of it ending.
  Duration sample(Instant now) {
    Instant oldest = now;
    for (size_t thread = 0; thread < counts_.size(); ++thread) {
      const uint64_t ended = counts_[thread].ended.load(std::memory_order_relaxed);
      Sample& last = samples_[thread];
      if (ended != last.ended || !last.was_busy) last.since = now;
      last.ended = ended;
      last.was_busy = counts_[thread].begun.load(std::memory_order_relaxed) != ended;
      oldest = std::min(oldest, last.since);
    }
    return now - oldest;
  }

 private:
  /// Only one thread writes these.
  struct alignas(64) Counts {
    std::atomic<uint64_t> begun = 0;
    std::atomic<uint64_t> ended = 0;
  };
  struct Sample {
    uint64_t ended = 0;
    bool was_busy = false;
    Instant since;
  };

  static void count(std::atomic<uint64_t>& counter) {
    counter.store(counter.load(std::memory_order_relaxed) + 1, std::memory_order_relaxed);
  }

  std::array<Counts, Loop::kMaxThreads> counts_;
  std::array<Sample, Loop::kMaxThreads> samples_;
};

}  // namespace tenure
