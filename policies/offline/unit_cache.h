#pragma once

#include <array>
#include <cstdint>
#include <memory>
#include <optional>
#include <string_view>

namespace tenure {

enum class UnitPolicy : uint8_t { kLru, kFifo, kRandom, kArc, kS3Fifo };
inline constexpr std::array<std::string_view, 5> kUnitPolicyNames = {"lru", "fifo", "random", "arc",
                                                                     "s3fifo"};

/// A classic cache of equal items, which stores every miss and evicts one item at a time.
class UnitCache {
 public:
  struct Outcome {
    bool hit = false;
    std::optional<uint32_t> evicted;
  };

  virtual ~UnitCache() = default;

  virtual Outcome access(uint32_t item) = 0;
  /// Takes the item out. False if it was not cached.
  virtual bool remove(uint32_t item) = 0;
};

/// Items are numbers below `items`. Requires capacity > 0.
std::unique_ptr<UnitCache> make_unit_cache(UnitPolicy policy, uint32_t capacity, uint32_t items,
                                           uint64_t seed = 1);

}  // namespace tenure
