#pragma once

#include "base/result.h"

// While the kernel swaps to a volume, a page fault of the daemon can wait for memory that only the
// daemon's own I/O would free. So its pages must be there before the device is.

namespace tenure::ublk {

/// From now on a page that the process has touched stays, even after free().
Status lock_memory();

/// Touches the stack and the heap that the calling thread's requests may come to need.
void reserve_thread_memory();

/// Faults in the code and all writable memory, but for the depths of stacks. It blocks.
void make_memory_resident();

}  // namespace tenure::ublk
