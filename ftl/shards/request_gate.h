#pragma once

#include <array>
#include <deque>
#include <vector>

#include "io/wait_queue.h"

namespace tenure {

/// Where the requests of all threads can be held while the shards are stopped and opened again.
/// Each thread counts its own, so passing takes no lock.
class RequestGate {
 public:
  /// A preload can wait for ever, and ends only when its shard stops.
  enum class Kind : uint8_t { kRequest, kPreload };

  struct alignas(64) Lane {
    explicit Lane(Loop& its_loop) : loop(its_loop), opened(loop), emptied(loop) {}

    Loop& loop;
    bool held = false;
    std::array<size_t, 2> inside{};  ///< By Kind.
    WaitQueue opened;
    WaitQueue emptied;
  };

  /// Wait until the lane is not held, and then take one.
  class [[nodiscard]] Pass {
   public:
    Pass(Lane& lane, Kind kind) : lane_(lane), inside_(lane.inside[raw(kind)]) { ++inside_; }
    Pass(const Pass&) = delete;
    Pass& operator=(const Pass&) = delete;
    ~Pass() {
      if (--inside_ == 0 && lane_.held) lane_.emptied.notify_all();
    }

   private:
    Lane& lane_;
    size_t& inside_;
  };

  explicit RequestGate(const std::vector<Loop*>& loops) {
    for (Loop* loop : loops) lanes_.emplace_back(*loop);
  }

  [[nodiscard]] Lane& own_lane() { return lanes_[Loop::thread_number]; }

  // The rest is for home.
  void set_held(bool held) {
    for (Lane& lane : lanes_) {
      lane.loop.call_and_wait([&] {
        lane.held = held;
        if (!held) lane.opened.notify_all();
      });
    }
  }

  /// While it is held: whether all of a kind have ended in time.
  Task<bool> drain(Kind kind, Instant deadline) {
    Loop& home = lanes_[0].loop;
    bool drained = true;
    for (Lane& lane : lanes_) {
      co_await home.hop_to(lane.loop);
      const size_t& inside = lane.inside[raw(kind)];
      while (inside > 0 && lane.loop.now() < deadline) co_await lane.emptied.wait_until(deadline);
      drained &= inside == 0;
      co_await lane.loop.hop_to(home);
    }
    co_return drained;
  }

 private:
  std::deque<Lane> lanes_;
};

}  // namespace tenure
