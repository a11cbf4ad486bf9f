#pragma once

#include <optional>
#include <span>

#include "base/result.h"
#include "io/task.h"
#include "replay/sim/case.h"

namespace tenure {

/// What a cache has counted since it was opened.
struct CacheCounts {
  uint64_t block_reads = 0;
  uint64_t block_read_hits = 0;
  BytesByCause written{};
  uint64_t erasures = 0;
};

/// What `tenure replay` sends its requests to: a bare device, or a cache in front of one.
///
/// Requests start in the trace's order, and several may be in flight. They are in whole sectors,
/// and their buffers are aligned to a block.
class ReplayTarget {
 public:
  virtual ~ReplayTarget() = default;

  virtual Task<Status> read(Offset offset, std::span<std::byte> data) = 0;
  virtual Task<Status> write(Offset offset, std::span<const std::byte> data) = 0;
  virtual Task<Status> discard(Extent extent) = 0;
  virtual Task<Status> flush() = 0;
  /// The thread that serves this offset, for a target that any thread may send requests to.
  [[nodiscard]] virtual size_t thread_for(Offset /*offset*/) const { return 0; }
  /// Waits for writes that go on in the background, so that counts() has them.
  virtual Task<Status> drain() { co_return Status(); }
  /// Called once, after the last request has ended, also if one failed.
  virtual Task<Status> stop() { co_return Status(); }

  /// Nothing for a bare device.
  [[nodiscard]] virtual std::optional<CacheCounts> counts() const { return std::nullopt; }
  /// The disk's work since the target was opened. It may be asked after stop() too.
  [[nodiscard]] virtual std::optional<DiskUsage> disk_usage() const { return std::nullopt; }
};

}  // namespace tenure
