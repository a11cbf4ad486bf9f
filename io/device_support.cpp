#include "io/device_support.h"

#include <fmt/core.h>

#include <algorithm>

#include "base/large_array.h"

namespace tenure {

Status device_error(int code, std::string_view verb, const Device& device, Extent extent) {
  return Status::from_errno(code,
                            fmt::format("cannot {} {} bytes at {} of {}", verb, extent.length.count,
                                        extent.offset.value, device.info().name));
}

Task<Status> write_zero_bytes(Device& device, Extent extent) {
  static const AlignedBuffer zeros((1_MiB).count);
  for (Offset at = extent.offset; at < extent.end();) {
    const Bytes step = std::min(Bytes{zeros.size()}, extent.end() - at);
    TENURE_CO_TRY(device.write(at, zeros.span().first(step.count)));
    at += step;
  }
  co_return Status();
}

}  // namespace tenure
