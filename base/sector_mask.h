#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <optional>
#include <span>

#include "base/units.h"

namespace tenure {

inline constexpr size_t kSectorsPerBlock = kBlockSize / kSectorSize;

/// A set of the sectors of one block. Bit 0 is the first sector.
enum class SectorMask : uint8_t { kNone = 0, kAll = 0xff };

constexpr SectorMask operator|(SectorMask a, SectorMask b) {
  return static_cast<SectorMask>(raw(a) | raw(b));
}
constexpr SectorMask operator&(SectorMask a, SectorMask b) {
  return static_cast<SectorMask>(raw(a) & raw(b));
}
constexpr SectorMask operator~(SectorMask mask) { return static_cast<SectorMask>(~raw(mask)); }
constexpr bool covers(SectorMask have, SectorMask need) { return (have & need) == need; }
constexpr bool has_sector(SectorMask mask, size_t sector) {
  return (raw(mask) >> sector & 1U) != 0;
}

/// The sectors of the block at `block` that lie within `extent`. Requires that the two overlap.
constexpr SectorMask sectors_within(Extent extent, Offset block) {
  const uint64_t from = (std::max(extent.offset, block) - block).count / kSectorSize;
  const uint64_t to =
      std::min<uint64_t>((extent.end() - block).count / kSectorSize, kSectorsPerBlock);
  return static_cast<SectorMask>((1U << to) - (1U << from));
}

/// Copies these sectors of a block. No other sector of either block is touched.
inline void copy_sectors(SectorMask mask, const std::byte* from, std::byte* to) {
  for (size_t sector = 0; sector < kSectorsPerBlock; ++sector) {
    if (has_sector(mask, sector))
      std::memcpy(to + sector * kSectorSize, from + sector * kSectorSize, kSectorSize);
  }
}

inline void zero_sectors(SectorMask mask, std::span<std::byte, kBlockSize> block) {
  for (size_t sector = 0; sector < kSectorsPerBlock; ++sector) {
    if (has_sector(mask, sector)) std::memset(&block[sector * kSectorSize], 0, kSectorSize);
  }
}

/// Walks the stretches of consecutive sectors in the masks of consecutive blocks.
class SectorRuns {
 public:
  SectorRuns(Offset first_block, std::span<const SectorMask> masks)
      : origin_(first_block), masks_(masks) {}

  std::optional<Extent> next() {
    const size_t begin = skip(SectorMask::kNone);
    if (begin == masks_.size() * kSectorsPerBlock) return std::nullopt;
    const size_t end = skip(SectorMask::kAll);
    return Extent{origin_ + Bytes{begin * kSectorSize}, Bytes{(end - begin) * kSectorSize}};
  }

 private:
  /// Passes the sectors that are as in `uniform`, which is all or none.
  size_t skip(SectorMask uniform) {
    while (sector_ < masks_.size() * kSectorsPerBlock) {
      const SectorMask mask = masks_[sector_ / kSectorsPerBlock];
      const size_t within = sector_ % kSectorsPerBlock;
      if (has_sector(mask, within) != has_sector(uniform, within)) break;
      sector_ += mask == uniform ? kSectorsPerBlock - within : 1;
    }
    return sector_;
  }

  Offset origin_;
  std::span<const SectorMask> masks_;
  size_t sector_ = 0;
};

}  // namespace tenure
