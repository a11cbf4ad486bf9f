#pragma once

#include <cstdint>
#include <utility>

#include "base/units.h"
#include "io/task.h"

namespace tenure {

/// Notices when work that cannot be given up has stopped ending. The work reads no clock.
class StallWatch {
 public:
  template <typename Work>
  Task<decltype(std::declval<Work>().await_resume())> watch(Work work) {
    ++begun_;
    auto result = co_await work;
    ++ended_;
    co_return result;
  }

  /// Call it often. Gives how long work has been under way with none of it ending.
  Duration sample(Instant now) {
    if (ended_ != ended_at_sample_ || !was_busy_) since_ = now;
    ended_at_sample_ = ended_;
    was_busy_ = begun_ != ended_;
    return now - since_;
  }

 private:
  uint64_t begun_ = 0;
  uint64_t ended_ = 0;
  uint64_t ended_at_sample_ = 0;
  bool was_busy_ = false;
  Instant since_;
};

}  // namespace tenure
