#pragma once

#include <array>
#include <bit>
#include <bitset>
#include <cstdint>
#include <optional>
#include <vector>

#include "base/block_key.h"
#include "base/large_array.h"
#include "base/random.h"
#include "base/sector_mask.h"
#include "policies/policy.h"

namespace tenure {

/// What each slot holds, in 12 bytes, and a cuckoo hash table from block to slot, in 4.4.
///
/// A block has at most one current copy, and only that is found by its key. A dirty copy that is
/// replaced becomes a shadow: it keeps its slot until its replacement is logged, because recovery
/// would still use it.
class BlockIndex {
 public:
#pragma pack(push, 4)
  struct Entry {
    uint64_t key_bits : BlockKey::kBits;
    bool shadow : 1;
    bool logged : 1;      ///< In the log, so on flash or about to be. If not, only buffered.
    bool dirty : 1;       ///< The disk lacks it.
    bool generation : 1;  ///< Of a dirty block: which destage pass takes it.
    bool captured : 1;    ///< Destage has read this version of the data.
    bool damaged : 1;     ///< Already reported as unreadable.
    SectorMask valid;     ///< The sectors that it holds; the others are zero. None for a free slot.
    uint32_t value;       ///< The checksum if logged; otherwise the write buffer's number.

    [[nodiscard]] BlockKey key() const { return BlockKey::from_bits(key_bits); }
    [[nodiscard]] bool used() const { return valid != SectorMask::kNone; }
    [[nodiscard]] bool current() const { return used() && !shadow; }
  };
#pragma pack(pop)
  static_assert(sizeof(Entry) == 12);

  /// Aligned groups of so many blocks share their buckets, so a run touches few cache lines.
  static constexpr uint64_t kNeighbours = 4;

  /// The aligned stretch, of 64 MiB, for which may_hold_near() answers.
  static constexpr uint64_t kRegionBlocks = 16384;

  explicit BlockIndex(uint64_t slots);
  static Bytes memory(uint64_t slots) {
    return {slots * sizeof(Entry) + bucket_count(slots) * sizeof(Bucket)};
  }

  [[nodiscard]] uint64_t slots() const { return entries_.size(); }
  Entry& operator[](Slot slot) { return entries_[raw(slot)]; }
  const Entry& operator[](Slot slot) const { return entries_[raw(slot)]; }

  /// The current copy.
  [[nodiscard]] std::optional<Slot> find(BlockKey key) const {
    const Home home = home_of(key);
    for (uint32_t ways = matches(home); ways != 0; ways &= ways - 1) {
      const uint32_t link = cell(home, std::countr_zero(ways)) & link_mask_;
      if (link != 0 && entries_[link - 1].key_bits == key.bits()) return Slot{link - 1};
    }
    return overflow_.empty() ? std::nullopt : find_in_overflow(key);
  }
  /// False only if no block of the key's region is here, which spares a long search its finds.
  [[nodiscard]] bool may_hold_near(BlockKey key) const { return regions_[region_of(key)]; }
  /// Starts to load what find() and insert() will look at.
  void prefetch(BlockKey key) const {
    for (const size_t bucket : home_of(key).buckets) buckets_.prefetch(bucket);
  }

  /// Makes an unused slot the current copy, with no flag set. The block must have none.
  Entry& insert(Slot slot, BlockKey key, SectorMask valid = SectorMask::kAll);
  /// The same for blocks of one group in consecutive slots, and far quicker. It does nothing and
  /// returns false if one of them may have a copy, or if room is short.
  bool try_insert_group(Slot first, BlockKey key, uint32_t count);
  void make_shadow(Slot slot);
  void erase(Slot slot);

 private:
  static constexpr uint32_t kWays = 16;

  /// A cell is 0, or has 1 + a slot under `link_mask_` and the key's tag above it.
  using Bucket = std::array<uint32_t, kWays>;

  /// The two buckets that may hold a key.
  struct Home {
    std::array<size_t, 2> buckets;
    uint32_t tag;
  };

  static uint64_t bucket_count(uint64_t slots);
  static constexpr size_t kRegions = size_t{1} << 16U;
  /// Regions share a bit if they are 4 TiB apart, and those of each volume begin elsewhere.
  static size_t region_of(BlockKey key) {
    return (key.block() / kRegionBlocks + raw(key.volume()) * (kRegions / kMaxVolumes)) % kRegions;
  }

  [[nodiscard]] Home home_of(BlockKey key) const {
    const uint64_t hash = mix64(key.bits() / kNeighbours);
    return {{(hash >> 32U) * buckets_.size() >> 32U, (hash & UINT32_MAX) * buckets_.size() >> 32U},
            static_cast<uint32_t>(((hash >> 32U) ^ (key.bits() % kNeighbours)) << link_bits_)};
  }
  /// One bit for each cell of the bucket whose bits under `mask` are `value`.
  static uint32_t cells_with(const Bucket& bucket, uint32_t mask, uint32_t value) {
    // A table in place of a shift lets the compiler vectorise this.
    static constexpr Bucket kBits = {0x1,   0x2,   0x4,   0x8,   0x10,   0x20,   0x40,   0x80,
                                     0x100, 0x200, 0x400, 0x800, 0x1000, 0x2000, 0x4000, 0x8000};
    uint32_t ways = 0;
#pragma GCC unroll 4
    for (uint32_t way = 0; way < kWays; ++way)
      ways |= kBits[way] & -static_cast<uint32_t>((bucket[way] & mask) == value);
    return ways;
  }
  /// The same over both buckets, whose cells cell() numbers.
  [[nodiscard]] uint32_t cells_with(const Home& home, uint32_t mask, uint32_t value) const {
    return cells_with(buckets_[home.buckets[0]], mask, value) |
           cells_with(buckets_[home.buckets[1]], mask, value) << kWays;
  }
  [[nodiscard]] uint32_t matches(const Home& home) const {
    return cells_with(home, ~link_mask_, home.tag);
  }
  [[nodiscard]] uint32_t cell(const Home& home, int way) const {
    return buckets_[home.buckets[way / kWays]][way % kWays];
  }
  uint32_t& cell_at(const Home& home, int way) {
    return buckets_[home.buckets[way / kWays]][way % kWays];
  }

  [[nodiscard]] std::optional<Slot> find_in_overflow(BlockKey key) const;
  bool place(const Home& home, uint32_t value);
  void displace(Home home, uint32_t value);
  void unlink(Slot slot);

  LargeArray<Entry> entries_;
  LargeArray<Bucket> buckets_;
  unsigned link_bits_;
  uint32_t link_mask_;
  std::vector<Slot> overflow_;  // What no chain of moves found a cell for: all but always empty.
  Random random_{1};
  std::bitset<kRegions> regions_;  // Where a block has ever been inserted.
};

constexpr Slot operator+(Slot slot, uint64_t count) {
  return Slot{static_cast<uint32_t>(raw(slot) + count)};
}

}  // namespace tenure
