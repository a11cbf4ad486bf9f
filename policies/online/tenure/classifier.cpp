#include "policies/online/tenure/classifier.h"

#include <algorithm>
#include <array>

#include "policies/online/tenure/age.h"

namespace tenure {
namespace {

constexpr uint32_t kTicksPerHistoryStep = kTicksPerLap / 64;
constexpr uint64_t kRegionBlocks = 64;
constexpr uint32_t kLongRunBlocks = 256;

constexpr uint32_t kMaxVisits = 31;
constexpr std::array<uint8_t, AccessClass::kFrequencies> kFewestVisits = {0, 1, 2, 4, 8, 20};
constexpr auto kFrequencyOfVisits = [] {
  std::array<uint8_t, kMaxVisits + 1> table{};
  for (uint8_t level = 0; level < AccessClass::kFrequencies; ++level) {
    std::fill(table.begin() + kFewestVisits[level], table.end(), level);
  }
  return table;
}();

// The details of a class: a grid of the request's size by one more feature, then special cases.
constexpr uint32_t kSizes = 5;
constexpr uint32_t kLongRun = kSizes - 1;
constexpr uint32_t kGrid = 5 * kSizes;
constexpr uint32_t kOpenEnded = kGrid;
constexpr uint32_t kRepeated = kOpenEnded + kSizes;

uint64_t history_blocks(uint64_t slots) {
  // What the memory allowance leaves: 3.5 caches' worth, and up to 8 MiB more for small caches.
  return std::min<uint64_t>(16 * slots, slots * 7 / 2 + (uint64_t{2} << 20U));
}

uint64_t region_count(uint64_t slots) { return slots / 32 + 16384; }

uint32_t size_level(const Access& access) {
  if (access.run_blocks > 256) return kLongRun;
  const uint32_t blocks = access.request_blocks;
  return (blocks > 2 ? 1 : 0) + (blocks > 6 ? 1 : 0) + (blocks > 14 ? 1 : 0);
}

uint32_t gap_level(uint32_t ticks) {
  return (ticks > 128 ? 1 : 0) + (ticks > 1024 ? 1 : 0) + (ticks > 4096 ? 1 : 0) +
         (ticks > 16384 ? 1 : 0);
}

uint32_t share_level(uint8_t share) {
  return (share > 4 ? 1 : 0) + (share > 50 ? 1 : 0) + (share > 160 ? 1 : 0);
}

/// Rounds away from the old value, so that both ends of the range can be reached.
uint8_t moved_average(uint8_t average, bool event, int weight) {
  const int step = event ? (255 - average + weight - 1) / weight : -(average + weight - 1) / weight;
  return static_cast<uint8_t>(average + step);
}

}  // namespace

bool AccessClass::scan() const {
  return frequency() == 0 && detail() < kGrid && detail() % kSizes == kLongRun;
}

Classifier::Classifier(uint64_t slots)
    : history_(history_blocks(slots)), regions_(region_count(slots)) {}

uint64_t Classifier::memory(uint64_t slots) {
  return BlockHistory::memory(history_blocks(slots)) + region_count(slots) * sizeof(Region);
}

Classifier::Region& Classifier::region_of(BlockKey key) {
  const uint64_t hash = mix64(key.bits() / kRegionBlocks);
  Region& region = regions_[hash_to_index(hash, regions_.size())];
  const auto tag = static_cast<uint16_t>(hash >> 48U | 1U);
  if (region.tag != tag) region = {.tag = tag, .reads = (uint8_t)76};
  return region;
}

AccessClass Classifier::classify(const Access& access, uint32_t now,
                                 std::optional<LastAccess> cached) {
  const bool write = access.kind == Access::Kind::kWrite;
  Region& region = region_of(access.key);
  BlockHistory::Record record = history_.visit(access.key, now / kTicksPerHistoryStep);
  const bool known = record.known() || cached;
  uint32_t visits = record.note();
  uint32_t gap = record.age() * kTicksPerHistoryStep;
  if (!record.known() && cached) {
    visits = kFewestVisits[cached->type.frequency()];
    gap = std::max(ticks_since(cached->stamp, now), 1U);
  }

  // Accesses in quick succession are one visit: they say little about the more distant future.
  const bool repeated = known && gap == 0;
  if (known && !repeated) {
    const auto fading = static_cast<uint32_t>(16 * kTicksPerLap);
    visits = std::min((visits * fading + (fading + gap) / 2) / (fading + gap) + 1, kMaxVisits);
  }
  record.update(visits);

  const uint32_t size = size_level(access);
  uint32_t detail = 0;
  if (write) {
    detail = access.ends_inside && 1 ? kOpenEnded + share_level(region.reads)
             : repeated && 1         ? kRepeated + share_level(region.reads)
                                     : share_level(region.reads) * kSizes + size;
  } else if (access.ends_inside) {
    detail = kOpenEnded + (0 ? size : 0);
  } else if (repeated) {
    detail = kRepeated;
  } else {
    const uint32_t context = known ? gap_level(gap)
                             : 1   ? std::min<uint32_t>(4, (region.rereads + 63) / 64)
                                   : 0;
    detail = context * kSizes + (visits >= 99 ? 0 : size);
  }
  region.reads = moved_average(region.reads, !write, 16);
  if (!repeated) region.rereads = moved_average(region.rereads, known && !write, 16);
  return AccessClass::of(write, kFrequencyOfVisits[visits], detail);
}

}  // namespace tenure
