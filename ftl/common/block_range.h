#pragma once

#include <cstddef>
#include <cstdint>
#include <span>

#include "base/block_key.h"

namespace tenure {

/// The most blocks that one step of a request, of reclaim or of destage works on: 1 MiB.
inline constexpr size_t kChunkBlocks = 256;
/// Entries that a long scan looks at before it lets other work run.
inline constexpr uint32_t kScanStep = 2048;

using BlockData = std::span<const std::byte, kBlockSize>;

inline std::span<std::byte, kBlockSize> block_at(std::span<std::byte> blocks, size_t index) {
  return blocks.subspan(index * kBlockSize).first<kBlockSize>();
}

/// Consecutive blocks of one volume.
struct BlockRange {
  BlockKey first;
  uint64_t count = 0;

  /// The blocks that the extent touches.
  static BlockRange touched_by(VolumeId volume, Extent extent) {
    const uint64_t first = extent.offset.value / kBlockSize;
    return {BlockKey(volume, first), (extent.end().value + kBlockSize - 1) / kBlockSize - first};
  }

  [[nodiscard]] uint64_t end_bits() const { return first.bits() + count; }
  [[nodiscard]] Extent extent() const { return {first.offset(), blocks_to_bytes(count)}; }
  [[nodiscard]] bool overlaps(const BlockRange& other) const {
    return first.bits() < other.end_bits() && other.first.bits() < end_bits();
  }
};

}  // namespace tenure
