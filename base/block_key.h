#pragma once

#include <compare>
#include <cstdint>

#include "base/units.h"

namespace tenure {

/// One backing disk of a cache. In an engine, and so in a key, it is below kMaxVolumes. The ids
/// that Cache gives out add a multiple of that, so that none is used twice.
enum class VolumeId : uint32_t {};
inline constexpr unsigned kMaxVolumes = 64;

/// Names one 4 KiB block of one volume in 50 bits. Keys sort by volume, then by address.
class BlockKey {
 public:
  static constexpr unsigned kBlockBits = 44;
  static constexpr unsigned kBits = 50;
  static constexpr Bytes kMaxVolumeSize = blocks_to_bytes(uint64_t{1} << kBlockBits);

  constexpr BlockKey() = default;
  constexpr BlockKey(VolumeId volume, uint64_t block)
      : bits_(uint64_t{raw(volume)} << kBlockBits | block) {}
  static constexpr BlockKey from_bits(uint64_t bits) {
    BlockKey key;
    key.bits_ = bits & ((uint64_t{1} << kBits) - 1);
    return key;
  }

  [[nodiscard]] constexpr uint64_t bits() const { return bits_; }
  [[nodiscard]] constexpr VolumeId volume() const {
    return static_cast<VolumeId>(bits_ >> kBlockBits);
  }
  [[nodiscard]] constexpr uint64_t block() const {
    return bits_ & ((uint64_t{1} << kBlockBits) - 1);
  }
  [[nodiscard]] constexpr Offset offset() const { return {block() * kBlockSize}; }

  constexpr BlockKey operator+(uint64_t blocks) const { return from_bits(bits_ + blocks); }
  constexpr auto operator<=>(const BlockKey&) const = default;

 private:
  uint64_t bits_ = 0;
};

}  // namespace tenure
