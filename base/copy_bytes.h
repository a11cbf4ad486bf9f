#pragma once

#include <cstddef>
#include <cstring>
#include <span>

#include "base/result.h"

namespace tenure {

/// Copies to the start of `to`. GCC 12 compiles std::ranges::copy between spans to a loop over
/// single bytes, which is far too slow for blocks.
inline void copy_bytes(std::span<const std::byte> from, std::span<std::byte> to) {
  TENURE_CHECK(from.size() <= to.size());
  if (!from.empty()) std::memcpy(to.data(), from.data(), from.size());
}

}  // namespace tenure
