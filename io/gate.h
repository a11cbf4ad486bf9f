#pragma once

#include <cstddef>

#include "io/wait_queue.h"

namespace tenure {

/// Counts work in progress, so that a shutdown can refuse new work and wait for the rest.
class Gate {
 public:
  class [[nodiscard]] Pass {
   public:
    explicit Pass(Gate& gate) : gate_(gate) { ++gate_.inside_; }
    Pass(const Pass&) = delete;
    Pass& operator=(const Pass&) = delete;
    ~Pass() {
      if (--gate_.inside_ == 0) gate_.emptied_.notify_all();
    }

   private:
    Gate& gate_;
  };

  explicit Gate(Loop& loop) : emptied_(loop) {}

  /// Check this before taking a Pass.
  [[nodiscard]] bool is_open() const { return open_; }

  Task<> close() {
    open_ = false;
    while (inside_ > 0) co_await emptied_.wait();
  }

 private:
  WaitQueue emptied_;
  size_t inside_ = 0;
  bool open_ = true;
};

}  // namespace tenure
