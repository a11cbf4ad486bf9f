#pragma once

#include <boost/intrusive/list.hpp>
#include <cstdint>

#include "ftl/common/block_range.h"
#include "io/loop.h"

namespace tenure {

/// Orders work on overlapping ranges: first come first served, and readers together.
class RangeLocks {
 public:
  enum class Kind : uint8_t { kShared, kExclusive };

  /// Takes its place in the queue when it is made, and holds the range from when it has been
  /// awaited until it is destroyed.
  class [[nodiscard]] Lock : public boost::intrusive::list_base_hook<> {
   public:
    Lock(RangeLocks& table, BlockRange range, Kind kind);
    Lock(const Lock&) = delete;
    Lock& operator=(const Lock&) = delete;
    ~Lock();

    struct Granted {
      [[nodiscard]] bool await_ready() const { return lock.blockers_ == 0; }
      void await_suspend(std::coroutine_handle<> handle) const { lock.waiter_.handle = handle; }
      void await_resume() const {}
      Lock& lock;
    };
    Granted granted() { return {*this}; }

   private:
    friend class RangeLocks;

    [[nodiscard]] bool conflicts_with(const Lock& other) const {
      return (exclusive_ || other.exclusive_) && range_.overlaps(other.range_);
    }

    RangeLocks& table_;
    BlockRange range_;
    bool exclusive_;
    uint32_t blockers_ = 0;  // Earlier locks that conflict with this one.
    Waiter waiter_;
  };

  explicit RangeLocks(Loop& loop) : loop_(loop) {}

  /// The part of `range` around `core` that no exclusive lock holds or waits for.
  [[nodiscard]] BlockRange clear_of_writers(BlockRange range, BlockRange core) const;

 private:
  Loop& loop_;
  boost::intrusive::list<Lock> locks_;  // Oldest first.
  // These spare the walk over the list when nothing in it can matter.
  uint32_t exclusive_ = 0;
  uint32_t blocked_ = 0;
};

}  // namespace tenure
