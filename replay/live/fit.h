#pragma once

#include "replay/trace/trace.h"

namespace tenure {

/// The trace without its writes, discards and flushes.
Trace only_reads(const Trace& trace);

/// The trace as it is replayed on a disk with this size and sector size.
///
/// If the trace spans more than the disk, the gaps that it never touches are closed, which keeps
/// every block distinct and in order. If that is not enough, addresses wrap around where
/// `may_wrap`; otherwise this throws Failure, naming the size needed.
Trace fit_trace(const Trace& trace, Bytes disk_size, Bytes sector_size, bool may_wrap);

/// The same trace, held in memory if it is short enough, so that decompression cannot stall I/O.
Trace buffer_trace(const Trace& trace);

}  // namespace tenure
