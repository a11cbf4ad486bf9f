#pragma once

#include <optional>

#include "io/device.h"

namespace tenure {

/// From a regular file's times. It blocks while it makes them durable.
std::optional<WriteMark> file_write_mark(int fd);

/// From the kernel's count of sectors written to a block device and discarded. That misses writes
/// by another host, and those made beneath the device: to a partition's disk, say.
std::optional<WriteMark> block_write_mark(int fd);

}  // namespace tenure
