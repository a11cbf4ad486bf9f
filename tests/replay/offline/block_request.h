#pragma once

#include "replay/trace/request.h"

namespace tenure {

inline TraceRequest block_request(TraceOp op, uint64_t block, Duration time = {},
                                  uint32_t device = 0) {
  return {.time = time, .extent = {Offset{block * kBlockSize}, 4_KiB}, .device = device, .op = op};
}

}  // namespace tenure
