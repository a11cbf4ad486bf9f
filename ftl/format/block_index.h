#pragma once

#include <cstdint>
#include <optional>

#include "base/block_key.h"
#include "base/large_array.h"
#include "base/random.h"
#include "base/sector_mask.h"
#include "policies/policy.h"

namespace tenure {

/// What each slot holds, and a chained hash table from block to slot: 20 bytes a slot.
///
/// A block has at most one current copy. A dirty copy that is replaced becomes a shadow: it keeps
/// its slot until its replacement is logged, because recovery would still use it.
class BlockIndex {
 public:
  struct Entry {
    uint64_t key_bits : BlockKey::kBits;
    bool shadow : 1;
    bool logged : 1;      ///< On flash and in the log. Otherwise still in a write buffer.
    bool dirty : 1;       ///< The disk lacks it.
    bool generation : 1;  ///< Of a dirty block: which destage pass takes it.
    bool captured : 1;    ///< Destage has read this version of the data.
    bool damaged : 1;     ///< Already reported as unreadable.
    SectorMask valid;     ///< The sectors that it holds; the others are zero. None for a free slot.
    uint32_t value;       ///< The checksum if logged; otherwise the write buffer's number.
    uint32_t next;        // 1 + the next slot of the chain, or 0.

    [[nodiscard]] BlockKey key() const { return BlockKey::from_bits(key_bits); }
    [[nodiscard]] bool used() const { return valid != SectorMask::kNone; }
    [[nodiscard]] bool current() const { return used() && !shadow; }
  };
  static_assert(sizeof(Entry) == 16);
  static constexpr size_t kBytesPerSlot = sizeof(Entry) + sizeof(uint32_t);

  explicit BlockIndex(uint64_t slots) : entries_(slots), heads_(slots + kNeighbours) {}

  [[nodiscard]] uint64_t slots() const { return entries_.size(); }
  Entry& operator[](Slot slot) { return entries_[raw(slot)]; }
  const Entry& operator[](Slot slot) const { return entries_[raw(slot)]; }

  /// The current copy.
  [[nodiscard]] std::optional<Slot> find(BlockKey key) const {
    return search(heads_[bucket(key)], key);
  }
  /// The next older copy of the same block.
  [[nodiscard]] std::optional<Slot> older(Slot slot) const {
    return search((*this)[slot].next, (*this)[slot].key());
  }

  /// Makes an unused slot the newest copy, with no flag set.
  Entry& insert(Slot slot, BlockKey key, SectorMask valid = SectorMask::kAll);
  void erase(Slot slot);

 private:
  // Neighbouring blocks have neighbouring buckets, so a large request touches few cache lines.
  static constexpr uint64_t kNeighbours = 16;

  [[nodiscard]] size_t bucket(BlockKey key) const {
    return ((mix64(key.bits() / kNeighbours) >> 32U) * slots() >> 32U) + key.bits() % kNeighbours;
  }
  [[nodiscard]] std::optional<Slot> search(uint32_t link, BlockKey key) const {
    for (; link != 0; link = entries_[link - 1].next) {
      if (entries_[link - 1].key_bits == key.bits()) return Slot{link - 1};
    }
    return std::nullopt;
  }

  LargeArray<Entry> entries_;
  LargeArray<uint32_t> heads_;
};

constexpr Slot operator+(Slot slot, uint64_t count) {
  return Slot{static_cast<uint32_t>(raw(slot) + count)};
}

}  // namespace tenure
