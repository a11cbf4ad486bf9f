#include "replay/live/pattern.h"

#include <algorithm>
#include <array>
#include <cstring>
#include <string_view>

#include "base/random.h"

namespace tenure {
namespace {

constexpr std::string_view kPatternMark = "tenure replay v1";
static_assert(kPatternMark.size() % sizeof(uint64_t) == 0);

}  // namespace

void fill_pattern(std::span<std::byte> data, Offset offset, uint64_t version) {
  for (size_t sector = 0; sector < data.size(); sector += kSectorSize) {
    std::memcpy(&data[sector], kPatternMark.data(), kPatternMark.size());
    Random random(mix64(offset.value + sector) + version);
    for (size_t at = kPatternMark.size(); at < kSectorSize; at += sizeof(uint64_t)) {
      const uint64_t word = random();
      std::memcpy(&data[sector + at], &word, sizeof(word));
    }
  }
}

bool is_blank_or_pattern(std::span<const std::byte> data) {
  static constexpr std::array<std::byte, kSectorSize> kZeroes{};
  for (size_t at = 0; at < data.size(); at += kSectorSize) {
    const size_t size = std::min(kSectorSize, data.size() - at);
    const bool marked = size == kSectorSize &&
                        std::memcmp(&data[at], kPatternMark.data(), kPatternMark.size()) == 0;
    if (!marked && std::memcmp(&data[at], kZeroes.data(), size) != 0) return false;
  }
  return true;
}

}  // namespace tenure
