#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <string>

#include "base/units.h"

namespace tenure {

/// Tells one formatting of a cache from every other.
enum class CacheId : uint64_t {};

/// Sixteen hexadecimal digits.
std::string to_string(CacheId id);

/// All metadata is kept in pages: a body, its CRC32C, and one sector of parity over both.
using Page = std::span<std::byte, kBlockSize>;
inline constexpr size_t kPageBodySize = kBlockSize - kSectorSize - sizeof(uint32_t);

enum class PageState : uint8_t { kIntact, kRepaired, kInvalid };

inline Page page_at(std::span<std::byte> pages, size_t index) {
  return pages.subspan(index * kBlockSize).first<kBlockSize>();
}

/// Fills in the checksum and parity for the body.
void protect_page(Page page);

/// Mends any damage that lies within one sector.
PageState repair_page(Page page);

}  // namespace tenure
