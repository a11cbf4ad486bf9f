#pragma once

#include <array>
#include <cstdint>

#include "io/nbd_link.h"

namespace tenure {

/// Checksums of some blocks that an export is sure to hold, to tell whether a new connection leads
/// to the same disk in the same state. They are taken from the requests, and cost none.
class ExportSamples {
 public:
  /// When an operation began.
  struct Ticket {
    uint64_t changes_begun = 0;
    uint64_t changes_ended = 0;
    bool all_durable = false;
  };

  /// Bracket each attempt at an operation. `caches` says whether the server needs flushes.
  Ticket begin(const NbdOperation& operation);
  void end(const NbdOperation& operation, Ticket ticket, bool succeeded, bool caches);
  /// Call when a connection has ended, which may have lost what was not flushed.
  void forget_unflushed();

  /// Fails unless the export holds every sample. One that has `grown` must prove itself by a sample
  /// that is not zeroes.
  Task<Status> check(NbdLink& link, bool grown);

 private:
  struct Sample {
    Extent extent;  // Empty for none.
    uint32_t checksum = 0;
    bool blank = false;
    uint64_t needs_flushed = 0;  // By the count of `changes_ended_`.
  };

  void forget(Extent extent);
  void remember(const NbdOperation& operation, uint64_t needs_flushed);

  // The first is for the start of the disk. Of the rest, half are for reads and half for writes.
  static constexpr size_t kEachKind = 32;
  std::array<Sample, 1 + 2 * kEachKind> samples_{};
  uint64_t changes_begun_ = 0;
  uint64_t changes_ended_ = 0;
  uint64_t changes_flushed_ = 0;
};

}  // namespace tenure
