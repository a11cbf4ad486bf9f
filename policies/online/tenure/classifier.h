#pragma once

#include <cstdint>
#include <optional>

#include "policies/online/block_history.h"
#include "policies/online/tenure/age.h"
#include "policies/policy.h"

namespace tenure {

/// What was known about an access when it came. Accesses of one class are expected to fare alike.
struct AccessClass {
  static constexpr uint32_t kFrequencies = 6;
  static constexpr uint32_t kDetails = 35;
  /// The classes of one kind and frequency are a family, and lend each other evidence.
  /// The last family is of blocks that were read around, and have not been asked for since.
  static constexpr uint32_t kFamilies = 2 * kFrequencies + 1;
  static constexpr uint32_t kCount = kFamilies * kDetails;

  static constexpr AccessClass of(bool write, uint32_t frequency, uint32_t detail) {
    return {((write ? kFrequencies : 0) + frequency) * kDetails + detail};
  }
  static constexpr AccessClass of_unread(uint32_t detail) {
    return {(kFamilies - 1) * kDetails + detail};
  }
  [[nodiscard]] bool unread() const { return family() == kFamilies - 1; }
  [[nodiscard]] uint32_t family() const { return id / kDetails; }
  [[nodiscard]] bool write() const { return family() / kFrequencies == 1; }
  /// 0 for a block with no earlier access on record, then rising with their number.
  [[nodiscard]] uint32_t frequency() const { return family() % kFrequencies; }
  [[nodiscard]] uint32_t detail() const { return id % kDetails; }
  /// The first sight of a block in a long sequential run.
  [[nodiscard]] bool scan() const;

  uint32_t id = 0;
};

/// The last access to a cached block.
struct LastAccess {
  AccessClass type;
  uint32_t stamp = 0;
};

/// What is remembered of a block's earlier accesses.
struct Past {
  static constexpr uint32_t kAgeStep = kTicksPerLap / 64;

  bool known = false;
  uint32_t frequency = 0;
  uint32_t age = 0;  ///< In ticks, a multiple of kAgeStep.
};

/// Sorts accesses into classes, from a history of blocks and of their neighbourhoods.
class Classifier {
 public:
  struct Finding {
    AccessClass type;
    Past past;
  };

  explicit Classifier(const CacheShape& shape);
  static uint64_t memory(const CacheShape& shape);

  /// Starts to load what classify() will look at.
  void prefetch(BlockKey key) const;
  /// `cached` stands in where the history has forgotten a block that is still in the cache.
  Finding classify(const Access& access, uint32_t now, std::optional<LastAccess> cached);
  /// Of a block that is not cached.
  [[nodiscard]] Past past_of(BlockKey key, uint32_t now) const;

  /// A large cache has little history for its size, and spends it on the blocks that it lacks.
  void note_cached(BlockKey key) {
    if (uncached_only_) history_.forget(key);
  }
  void note_uncached(BlockKey key, LastAccess last, uint32_t now);

 private:
  /// Moving averages over the accesses to 256 KiB, in 255ths.
  struct Region {
    uint16_t tag = 0;
    uint8_t reads = 0;
    uint8_t rereads = 0;
  };

  Region& region_of(BlockKey key);
  static uint64_t region_hash(BlockKey key);
  uint32_t guess_visits(AccessClass type);

  BlockHistory history_;
  bool uncached_only_;
  LargeArray<Region> regions_;
  Random random_{2};
};

}  // namespace tenure
