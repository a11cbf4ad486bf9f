#include "policies/online/tenure/classifier.h"

#include <algorithm>
#include <array>

#include "policies/online/tenure/age.h"

namespace tenure {
namespace {

constexpr uint32_t kTicksPerHistoryStep = kTicksPerLap / 64;
constexpr uint64_t kRegionBlocks = 64;
constexpr uint32_t kLongRunBlocks = 256;

constexpr uint8_t kUnknownReadShare = 76;

/// A gap this long halves a block's count of visits.
constexpr uint32_t kVisitMemory = 64 * kTicksPerLap;
constexpr uint32_t kMaxVisits = 31;
constexpr std::array<uint8_t, AccessClass::kFrequencies> kFewestVisits = {0, 1, 2, 4, 8, 20};
constexpr auto kFrequencyOfVisits = [] {
  std::array<uint8_t, kMaxVisits + 1> table{};
  for (uint8_t level = 0; level < AccessClass::kFrequencies; ++level) {
    std::fill(table.begin() + kFewestVisits[level], table.end(), level);
  }
  return table;
}();

// A class's detail is a grid of context by request size, then two rows that know no size. The
// context of a write is its neighbourhood's share of reads; of a read, the time since the block's
// last access, or for a new block its neighbourhood's share of reads that came back.
constexpr uint32_t kSizes = 5;
constexpr uint32_t kContexts = 5;
constexpr uint32_t kLongRun = kSizes - 1;
constexpr uint32_t kGrid = kContexts * kSizes;
constexpr uint32_t kOpenEnded = kGrid;
constexpr uint32_t kRepeated = kOpenEnded + kContexts;
static_assert(kRepeated + kContexts == AccessClass::kDetails);

uint64_t history_blocks(uint64_t slots) {
  // What the memory allowance leaves: 3.5 caches' worth, and up to 8 MiB more for small caches.
  return std::min<uint64_t>(16 * slots, slots * 7 / 2 + (uint64_t{2} << 20U));
}

uint64_t region_count(uint64_t slots) { return slots / 32 + 16384; }

/// How many of the bounds the value exceeds.
template <uint32_t... kBounds>
constexpr uint32_t level_of(uint32_t value) {
  return (static_cast<uint32_t>(value > kBounds) + ...);
}

uint32_t size_level(const Access& access) {
  return access.run_blocks > kLongRunBlocks ? kLongRun : level_of<2, 6, 14>(access.request_blocks);
}

uint32_t gap_level(uint32_t ticks) {
  return level_of<kTicksPerLap / 8, kTicksPerLap, 4 * kTicksPerLap, 16 * kTicksPerLap>(ticks);
}

/// Rounds away from the old value, so that both ends of the range can be reached.
uint8_t moved_average(uint8_t average, bool event) {
  constexpr int kMemory = 16;
  const int distance = event ? 255 - average + kMemory - 1 : -(average + kMemory - 1);
  return static_cast<uint8_t>(average + distance / kMemory);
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
  if (region.tag != tag) region = {.tag = tag, .reads = kUnknownReadShare};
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
    const uint32_t span = kVisitMemory + gap;
    visits = std::min((visits * kVisitMemory + span / 2) / span + 1, kMaxVisits);
  }
  record.update(visits);

  uint32_t context = level_of<0, 64, 128, 192>(region.rereads);
  if (known) context = gap_level(gap);
  if (write) context = level_of<4, 50, 160>(region.reads);
  uint32_t detail = context * kSizes + size_level(access);
  if (repeated) detail = kRepeated + (write ? context : 0);
  if (access.ends_inside) detail = kOpenEnded + (write ? context : 0);

  region.reads = moved_average(region.reads, !write);
  if (!repeated) region.rereads = moved_average(region.rereads, known && !write);
  return AccessClass::of(write, kFrequencyOfVisits[visits], detail);
}

}  // namespace tenure
