#pragma once

#include <cstddef>
#include <cstdint>
#include <span>

namespace tenure {

/// CRC32C (Castagnoli). Pass an earlier result as `so_far` to continue it.
uint32_t crc32c(std::span<const std::byte> data, uint32_t so_far = 0);

}  // namespace tenure
