#pragma once

#include <string_view>

#include "io/device.h"

namespace tenure {

/// "cannot VERB 4096 bytes at 8192 of NAME: text of the errno value".
Status device_error(int code, std::string_view verb, const Device& device, Extent extent);

/// Whether the extent lies within the device. A write beyond a file's end would grow it.
inline bool within(const Device& device, Extent extent) {
  const Bytes size = device.info().size;
  return extent.length <= size && extent.offset.value <= (size - extent.length).count;
}

/// Zeroes a range by plain writes, for a device that has no quicker way.
Task<Status> write_zero_bytes(Device& device, Extent extent);

}  // namespace tenure
