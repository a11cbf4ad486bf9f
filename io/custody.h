#pragma once

#include <atomic>
#include <cstdint>
#include <mutex>
#include <optional>
#include <utility>
#include <vector>

#include <memory>
#include "base/result.h"
#include "base/units.h"

namespace tenure {

/// This process's hold on a disk that many hosts can reach. Such a disk has a lock, and carries a
/// note of which cache stands in front of it. Any thread may call.
class Custody {
 public:
  /// What the note says of a cache.
  struct Tenancy {
    uint64_t cache = 0;  ///< 0 for none.
    bool may_be_dirty = false;
    /// The epoch and the pages that each of the cache's logs had come to.
    std::vector<std::pair<uint64_t, uint64_t>> reached;

    bool operator==(const Tenancy&) const = default;
  };

  /// Whether anyone but that cache has written the disk since the note was made.
  enum class Others : uint8_t { kNone, kUnknown, kMayHaveWritten };

  struct Findings {
    Tenancy last;
    Others others = Others::kUnknown;
  };

  Custody() = default;
  Custody(const Custody&) = delete;
  Custody& operator=(const Custody&) = delete;
  virtual ~Custody() = default;

  /// As of the opening, for the cache that OpenOptions named, or else as of the last record().
  [[nodiscard]] virtual Findings findings() const = 0;
  /// Replaces the note, durably unless only the pages in `reached` change. What was found of others
  /// is forgotten if the whole cache `has_acted` on it for good. It blocks for a bounded time.
  virtual Status record(const Tenancy& tenancy, bool has_acted) = 0;
  /// If its device has been destroyed, blocks until the disk is given back or the cluster hangs.
  virtual void wait_until_closed() = 0;
  /// The size that the disk has now, which Device::remeasure() takes over.
  [[nodiscard]] virtual Bytes size() const = 0;

  /// Gives the same custody, which is_bound() while the result lives. Null for null.
  [[nodiscard]] static std::shared_ptr<Custody> bind(const std::shared_ptr<Custody>& custody) {
    if (!custody) return nullptr;
    ++custody->bindings_;
    return {custody.get(), [custody](Custody* /*same*/) { --custody->bindings_; }};
  }
  /// Whether a cache has the disk. One that goes on without it has not weighed the findings.
  [[nodiscard]] bool is_bound() const { return bindings_ > 0; }

  /// Whether others can have changed the disk behind this process. That is for good: neither the
  /// disk nor what is cached of it may be used.
  [[nodiscard]] bool is_lost() const { return is_lost_.load(std::memory_order_acquire); }
  /// Why; success until then.
  [[nodiscard]] Status loss() const { return is_lost() ? loss_ : Status(); }

 protected:
  /// The first reason stays. True if this is it.
  bool lose(const Status& why) {
    const std::lock_guard lock(losing_);
    if (is_lost()) return false;
    loss_ = why;
    is_lost_.store(true, std::memory_order_release);
    return true;
  }

 private:
  std::atomic<bool> is_lost_ = false;
  std::atomic<int> bindings_ = 0;
  std::mutex losing_;
  Status loss_;
};

}  // namespace tenure
