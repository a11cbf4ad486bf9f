#pragma once

#include <cstdint>
#include <optional>

#include "policies/online/block_history.h"
#include "policies/policy.h"

namespace tenure {

/// What was known about an access when it came. Accesses of one class are expected to fare alike.
struct AccessClass {
  static constexpr uint32_t kFrequencies = 6;
  static constexpr uint32_t kDetails = 35;
  /// The classes of one kind and frequency are a family, and lend each other evidence.
  static constexpr uint32_t kFamilies = 2 * kFrequencies;
  static constexpr uint32_t kCount = kFamilies * kDetails;

  static constexpr AccessClass of(bool write, uint32_t frequency, uint32_t detail) {
    return {((write ? kFrequencies : 0) + frequency) * kDetails + detail};
  }
  [[nodiscard]] uint32_t family() const { return id / kDetails; }
  [[nodiscard]] bool write() const { return family() >= kFrequencies; }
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

/// Sorts accesses into classes, from a history of blocks and of their neighbourhoods.
class Classifier {
 public:
  explicit Classifier(uint64_t slots);
  static uint64_t memory(uint64_t slots);

  /// `cached` stands in where the history has forgotten a block that is still in the cache.
  AccessClass classify(const Access& access, uint32_t now, std::optional<LastAccess> cached);

 private:
  /// Moving averages over the accesses to 256 KiB, in 255ths.
  struct Region {
    uint16_t tag = 0;
    uint8_t reads = 0;
    uint8_t rereads = 0;
  };

  Region& region_of(BlockKey key);

  BlockHistory history_;
  LargeArray<Region> regions_;
};

}  // namespace tenure
