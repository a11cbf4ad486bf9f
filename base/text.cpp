#include "base/text.h"

#include <fmt/core.h>

#include <array>

namespace tenure {

std::string format_bytes(Bytes bytes) {
  constexpr std::array kUnits = {"B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
  size_t unit = 0;
  uint64_t scale = 1;
  while (bytes.count / scale >= 1024) {
    scale *= 1024;
    ++unit;
  }
  if (bytes.count % scale == 0) return fmt::format("{} {}", bytes.count / scale, kUnits.at(unit));
  return fmt::format("{:.1f} {}", static_cast<double>(bytes.count) / static_cast<double>(scale),
                     kUnits.at(unit));
}

}  // namespace tenure
