#pragma once

#include <functional>
#include <optional>

#include "ftl/common/flush_group.h"
#include "ftl/common/stats.h"
#include "ftl/format/layout.h"

namespace tenure {

/// The cache device, with its counters and its health.
///
/// The first write, flush or zone command that fails takes it out of service for the rest of the
/// process: nothing more is written, and only dirty blocks are still read. The exception is
/// kWornZone, which is left to the caller.
class Flash {
 public:
  Flash(Loop& loop, Device& device, bool trim, std::function<void()> on_failure);

  Task<Status> read(Offset offset, std::span<std::byte> data);
  /// Without a stream, the data is the log's. Each has its own placement on a drive with FDP.
  Task<Status> append(Offset offset, std::span<const std::byte> data,
                      std::optional<Stream> stream = {});
  /// For a block that failed its checksum: finds a good copy on a mirror, and rewrites the bad one.
  Task<bool> repair(Offset offset, std::span<std::byte> block, uint32_t checksum);
  Task<Status> flush();
  /// Readies a whole container for new appends.
  Task<Status> erase(Extent container);
  void fail(const Status& cause);

  [[nodiscard]] bool failed() const { return !failure_.ok(); }
  const Status& failure() const { return failure_; }
  [[nodiscard]] bool zoned() const { return device_.info().zones.has_value(); }
  [[nodiscard]] bool holds_data() const { return holds_data_; }
  [[nodiscard]] Device& device() const { return device_; }
  [[nodiscard]] uint64_t flushes() const { return flushes_.flushes(); }
  /// What has been appended by now is durable once has_flushed() says so of this number.
  [[nodiscard]] uint64_t next_flush() const { return flushes_.next_flush(); }
  [[nodiscard]] bool has_flushed(uint64_t flush) const {
    return flushes_.flushes() >= flush && flushes_.failures() == 0;
  }
  /// Many drives hold up reads while they flush. A flush that nobody waits for should not start
  /// before this time, which keeps such flushes to a small share of the device's time.
  [[nodiscard]] Instant rested_at() const;

  FlashCounters counters;

 private:
  Status note(const Status& status);

  Device& device_;
  bool holds_data_;
  bool trim_;
  std::function<void()> on_failure_;
  FlushGroup flushes_;
  Status failure_;
  uint32_t failed_reads_in_a_row_ = 0;
};

}  // namespace tenure
