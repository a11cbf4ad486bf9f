#include "ftl/format/block_index.h"

#include <algorithm>
#include <utility>

#include "base/result.h"

namespace tenure {

// Nine tenths full at most. A small index has room to spare, which saves it all moves.
uint64_t BlockIndex::bucket_count(uint64_t slots) {
  return (slots + slots / 9 + std::min<uint64_t>(slots, 1U << 16U)) / kWays + 2;
}

BlockIndex::BlockIndex(uint64_t slots)
    : entries_(slots),
      buckets_(bucket_count(slots)),
      link_bits_(static_cast<unsigned>(std::bit_width(slots))),
      link_mask_(static_cast<uint32_t>((uint64_t{1} << link_bits_) - 1)) {}

BlockIndex::Entry& BlockIndex::insert(Slot slot, BlockKey key, SectorMask valid) {
  Entry& entry = (*this)[slot];
  TENURE_CHECK(!entry.used());
  entry = {.key_bits = key.bits(), .valid = valid};
  regions_[region_of(key)] = true;
  const Home home = home_of(key);
  const uint32_t value = home.tag | (raw(slot) + 1);
  if (!place(home, value)) displace(home, value);
  return entry;
}

bool BlockIndex::try_insert_group(Slot first, BlockKey key, uint32_t count) {
  const Home home = home_of(key);
  // The tags of a group differ only in these bits.
  const auto within = static_cast<uint32_t>((kNeighbours - 1) << link_bits_);
  const uint32_t free = cells_with(home, UINT32_MAX, 0);
  const uint32_t alike = cells_with(home, ~(link_mask_ | within), home.tag & ~within) & ~free;
  for (uint32_t ways = alike; ways != 0; ways &= ways - 1) {
    const uint64_t bits = entries_[(cell(home, std::countr_zero(ways)) & link_mask_) - 1].key_bits;
    if (bits - key.bits() < count) return false;
  }
  std::array<uint32_t, 2> ways = {free & ((1U << kWays) - 1), free >> kWays};
  std::array<int, 2> room = {std::popcount(ways[0]), std::popcount(ways[1])};
  if (!overflow_.empty() || home.buckets[0] == home.buckets[1] ||
      std::cmp_less(room[0] + room[1], count))
    return false;
  regions_[region_of(key)] = true;
  for (uint32_t i = 0; i < count; ++i) {
    const size_t side = room[1] > room[0] ? 1 : 0;
    const auto place_in_group =
        static_cast<uint32_t>(((key.bits() ^ (key.bits() + i)) % kNeighbours) << link_bits_);
    buckets_[home.buckets[side]][std::countr_zero(ways[side])] =
        (home.tag ^ place_in_group) | (raw(first + i) + 1);
    ways[side] &= ways[side] - 1;
    --room[side];
    TENURE_CHECK(!(*this)[first + i].used());
    (*this)[first + i] = {.key_bits = key.bits() + i, .valid = SectorMask::kAll};
  }
  return true;
}

// Into the emptier of the two buckets.
bool BlockIndex::place(const Home& home, uint32_t value) {
  const uint32_t free = cells_with(home, UINT32_MAX, 0);
  if (free == 0) return false;
  uint32_t first = free & ((1U << kWays) - 1);
  for (uint32_t second = free >> kWays; first != 0 && second != 0; second &= second - 1)
    first &= first - 1;
  cell_at(home, first != 0 ? std::countr_zero(free) : std::bit_width(free) - 1) = value;
  return true;
}

// Each round looks at several residents at once, so that their cache misses overlap. If none can
// move to its other bucket, one gives way all the same, and looks for a cell in the next round.
void BlockIndex::displace(Home home, uint32_t value) {
  constexpr int kRounds = 100;
  constexpr int kTriedAtOnce = 4;
  const auto key_in = [this](uint32_t cell) { return entries_[(cell & link_mask_) - 1].key(); };
  for (int round = 0; round < kRounds; ++round) {
    const uint64_t start = random_();
    std::array<uint32_t*, kTriedAtOnce> residents{};
    for (int i = 0; i < kTriedAtOnce; ++i) {
      residents[i] =
          &cell_at(home, static_cast<int>((start + i * 2 * kWays / kTriedAtOnce) % (2 * kWays)));
      prefetch(key_in(*residents[i]));
    }
    for (uint32_t* resident : residents) {
      if (!place(home_of(key_in(*resident)), *resident)) continue;
      *resident = value;
      return;
    }
    std::swap(value, *residents[0]);
    home = home_of(key_in(value));
  }
  overflow_.push_back(Slot{(value & link_mask_) - 1});
}

std::optional<Slot> BlockIndex::find_in_overflow(BlockKey key) const {
  for (const Slot slot : overflow_) {
    if ((*this)[slot].key() == key) return slot;
  }
  return std::nullopt;
}

void BlockIndex::unlink(Slot slot) {
  const Home home = home_of((*this)[slot].key());
  const uint32_t ways = cells_with(home, link_mask_, raw(slot) + 1);
  if (ways != 0) {
    cell_at(home, std::countr_zero(ways)) = 0;
  } else {
    TENURE_CHECK(std::erase(overflow_, slot) == 1);
  }
}

void BlockIndex::make_shadow(Slot slot) {
  unlink(slot);
  (*this)[slot].shadow = true;
}

void BlockIndex::erase(Slot slot) {
  Entry& entry = (*this)[slot];
  TENURE_CHECK(entry.used());
  if (!entry.shadow) unlink(slot);
  entry = {};
}

}  // namespace tenure
