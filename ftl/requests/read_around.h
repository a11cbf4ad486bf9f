#pragma once

#include <optional>
#include <span>

#include "ftl/requests/request.h"

namespace tenure {

/// One disk read for a miss, grown by the blocks that the policy wants with it. The added blocks
/// are under no lock, so a write to them never waits.
class ReadAround final : ReadAroundPolicy::Holdings {
 public:
  /// Whether the request may read more than it needs.
  static bool applies_to(const Request& request);

  /// Requires applies_to(), the request's lock, and no suspension since the policy saw the request.
  ReadAround(const Request& request, Extent missing);

  /// What is to be read. It covers the missing part.
  [[nodiscard]] Extent extent() const { return extent_; }
  /// If not, extent() has no block beyond the missing ones, and the caller reads it by itself.
  [[nodiscard]] bool grows() const { return fetch_.has_value(); }

  /// A failure is not counted as the disk's error, since it may lie where nobody asked to read.
  Task<Status> read();
  /// What read() gave, from the start of this block on.
  [[nodiscard]] std::span<const std::byte> data_from(BlockKey key) const;
  /// Leaves the added blocks to wait in RAM. Requires a read() that succeeded.
  Task<> keep();

 private:
  [[nodiscard]] bool holds(BlockKey key) const override;
  [[nodiscard]] Miss describe(Extent missing) const;
  [[nodiscard]] Extent grown(Extent missing, const Miss& miss) const;
  [[nodiscard]] ReadAroundPlan::Ticket ticket_of(BlockKey key) const;

  Engine& engine_;
  Volume& volume_;
  Offset head_;
  BlockRange asked_;
  BlockRange missed_;
  BlockRange fetched_;
  Extent extent_;
  ReadAroundPlan plan_;
  BufferPool::Lease buffer_;
  std::optional<WaitingBlocks::Fetch> fetch_;
};

}  // namespace tenure
