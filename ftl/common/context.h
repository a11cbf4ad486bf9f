#pragma once

#include <memory>
#include <optional>

#include "ftl/common/ledger.h"
#include "ftl/common/options.h"
#include "ftl/format/layout.h"
#include "io/task_group.h"
#include "io/wait_queue.h"

namespace tenure {

/// Keeps a failing device from flooding the log: a burst of lines, then one a second.
class ComplaintLimit {
 public:
  bool allow(Instant now) {
    constexpr Duration kInterval = std::chrono::seconds(1);
    constexpr int kBurst = 100;
    const Instant next = std::max(next_, now - kBurst * kInterval) + kInterval;
    if (next > now) return false;
    next_ = next;
    return true;
  }

 private:
  Instant next_ = Instant::min();
};

/// The sleep of a periodic task. Activity ends a long sleep early, and leaves a short one alone.
class Doze {
 public:
  explicit Doze(Loop& loop) : signal_(loop) {}

  Loop::Wait sleep(Duration duration) { return signal_.wait_for(duration); }
  Task<> sleep_until_interrupted(Duration longest) {
    interruptible_ = true;
    co_await signal_.wait_for(longest);
    interruptible_ = false;
  }
  void interrupt() {
    if (interruptible_) signal_.notify_one();
  }
  /// Ends either kind of sleep.
  void wake() { signal_.notify_all(); }

 private:
  WaitQueue signal_;
  bool interruptible_ = false;
};

/// What all parts of one engine share. It points to no part: a lower part reaches a higher one
/// only through the signals here.
struct Context {
  Context(Loop& event_loop, const DeviceInfo& device, CacheId cache_id, const Layout& cache_layout,
          CacheOptions cache_options, Ledger& disk_ledger);

  static CacheShape shape_of(const Layout& layout, const CacheOptions& options,
                             const std::optional<ZoneGeometry>& zones);

  /// The time, after crediting the budget for what has passed.
  Instant tick();
  /// How many of so many blocks may be dirty. At least one.
  [[nodiscard]] uint64_t dirty_share_of(uint64_t blocks) const;

  /// Whether to log one more line about a failing device.
  bool may_complain() { return complaints.allow(loop.now()); }
  /// Destroys unfinished tasks. Their frames refer to the parts, so the owner of the parts must
  /// call this before it destroys any.
  void cancel_tasks();

  Loop& loop;
  Ledger& ledger;
  const CacheOptions options;
  const CacheId id;
  const Layout layout;
  const CacheShape shape;
  const Instant started;
  Instant last_tick;

  bool stopping = false;
  bool flash_is_suspect = false;  ///< It takes no dirty data, whatever the mode.
  size_t intent_marks = 0;        ///< Of all volumes.
  ComplaintLimit complaints;
  WriteBudget budget;
  std::unique_ptr<Policy> policy;

  /// Signalled whenever room appears or background work ends, and when the cache device fails.
  WaitQueue progress;
  WaitQueue appender_work;   ///< A buffer may be ready to flush or to log.
  WaitQueue collector_work;  ///< Free containers may be short, or one may have expired.
  Doze housekeeper_doze;

  TaskGroup workers;  ///< Reclaim, destage and housekeeping, which end first.
  TaskGroup tasks;    ///< What they and requests rely on: appends, erasures and the log.
};

}  // namespace tenure
