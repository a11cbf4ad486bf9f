#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <string_view>

namespace tenure {

/// CRC32C (Castagnoli). Pass an earlier result as `so_far` to continue it.
uint32_t crc32c(std::span<const std::byte> data, uint32_t so_far = 0);

/// For telling whether a client's data has changed. CRC32C cannot: it is the same for all data that
/// ends in its own CRC32C, as an ext4 superblock does. The size must be a multiple of 8.
uint32_t content_hash(std::span<const std::byte> data);

/// State files and lock sockets are named after this, so it must never change.
uint64_t text_hash(std::string_view text, uint64_t seed);

}  // namespace tenure
