#include "policies/online/tenure/classifier.h"

#include <algorithm>
#include <array>

#include "policies/online/tenure/age.h"

namespace tenure {
namespace {

constexpr uint32_t kTicksPerHistoryStep = Past::kAgeStep;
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

uint64_t history_blocks(const CacheShape& shape) {
  // What the memory allowance leaves: half a cache's worth, and nearly 8 MiB more between the
  // shards, less what each needs for its tables of classes and weights.
  constexpr uint64_t kShared = (7936_KiB).count / sizeof(uint32_t);
  constexpr uint64_t kTables = (576_KiB).count / sizeof(uint32_t);
  const uint64_t more = std::max(kShared / shape.shards, kTables) - kTables;
  return std::min(16 * shape.slots(), shape.slots() / 2 + more);
}

uint64_t region_count(const CacheShape& shape) {
  return shape.slots() / 32 + std::min<uint64_t>(4 * shape.slots(), 32768 / shape.shards);
}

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
  return !unread() && frequency() == 0 && detail() < kGrid && detail() % kSizes == kLongRun;
}

Classifier::Classifier(const CacheShape& shape)
    : history_(history_blocks(shape)),
      uncached_only_(history_blocks(shape) < 2 * shape.slots()),
      regions_(region_count(shape)) {}

uint64_t Classifier::memory(const CacheShape& shape) {
  return BlockHistory::memory(history_blocks(shape)) + region_count(shape) * sizeof(Region);
}

uint64_t Classifier::region_hash(BlockKey key) { return mix64(key.bits() / kRegionBlocks); }

void Classifier::prefetch(BlockKey key) const {
  regions_.prefetch(hash_to_index(region_hash(key), regions_.size()));
  history_.prefetch(key);
}

Classifier::Region& Classifier::region_of(BlockKey key) {
  const uint64_t hash = region_hash(key);
  Region& region = regions_[hash_to_index(hash, regions_.size())];
  const auto tag = static_cast<uint16_t>(hash >> 48U | 1U);
  if (region.tag != tag) region = {.tag = tag, .reads = kUnknownReadShare};
  return region;
}

/// A class keeps only a range of visits. A draw from it lets a block rise at the right pace.
uint32_t Classifier::guess_visits(AccessClass type) {
  const uint32_t level = type.frequency();
  if (level + 1 == AccessClass::kFrequencies) return kFewestVisits[level];
  const size_t range = kFewestVisits[level + 1] - kFewestVisits[level];
  return kFewestVisits[level] + static_cast<uint32_t>(hash_to_index(random_(), range));
}

void Classifier::note_uncached(BlockKey key, LastAccess last, uint32_t now) {
  if (!uncached_only_ || last.type.unread()) return;
  const uint32_t age = ticks_since(last.stamp, now) / kTicksPerHistoryStep;
  if (age >= BlockHistory::kTimeRange) return;
  BlockHistory::Record record = history_.visit(key, now / kTicksPerHistoryStep);
  if (!record.known()) record.update(guess_visits(last.type), age);
}

Past Classifier::past_of(BlockKey key, uint32_t now) const {
  const auto seen = history_.find(key, now / kTicksPerHistoryStep);
  if (!seen) return {};
  return {true, kFrequencyOfVisits[seen->note], seen->age * kTicksPerHistoryStep};
}

Classifier::Finding Classifier::classify(const Access& access, uint32_t now,
                                         std::optional<LastAccess> cached) {
  const bool write = access.kind == Access::Kind::kWrite;
  if (cached && cached->type.unread()) cached.reset();
  Region& region = region_of(access.key);
  std::optional<BlockHistory::Record> record;
  if (!cached || !uncached_only_)
    record.emplace(history_.visit(access.key, now / kTicksPerHistoryStep));
  const bool known = cached || record->known();
  uint32_t visits = 0;
  uint32_t gap = 0;
  if (record && record->known()) {
    visits = record->note();
    gap = record->age() * kTicksPerHistoryStep;
  } else if (cached) {
    visits = guess_visits(cached->type);
    gap = ticks_since(cached->stamp / kTicksPerHistoryStep * kTicksPerHistoryStep, now) /
          kTicksPerHistoryStep * kTicksPerHistoryStep;
  }
  const Past past = {known, kFrequencyOfVisits[visits], gap};

  // Accesses in quick succession are one visit: they say little about the more distant future.
  const bool repeated = known && gap == 0;
  if (known && !repeated) {
    const uint32_t span = kVisitMemory + gap;
    visits = std::min((visits * kVisitMemory + span / 2) / span + 1, kMaxVisits);
  }
  if (record) record->update(visits);

  uint32_t context = level_of<0, 64, 128, 192>(region.rereads);
  if (known) context = gap_level(gap);
  if (write) context = level_of<4, 50, 160>(region.reads);
  uint32_t detail = context * kSizes + size_level(access);
  if (repeated) detail = kRepeated + (write ? context : 0);
  if (access.ends_inside && write) detail = kOpenEnded + context;

  region.reads = moved_average(region.reads, !write);
  if (!repeated) region.rereads = moved_average(region.rereads, known && !write);
  return {AccessClass::of(write, kFrequencyOfVisits[visits], detail), past};
}

}  // namespace tenure
