#pragma once

#include <array>
#include <cstdint>

#include "base/units.h"

namespace tenure {

/// Counts the dirty blocks of one volume. Each belongs to one of two generations. New ones join
/// the filling generation, while the current destage pass empties the draining one.
struct DirtyBlocks {
  [[nodiscard]] uint64_t count() const { return by_generation[0] + by_generation[1]; }
  [[nodiscard]] uint64_t draining() const { return by_generation[filling ? 0 : 1]; }
  [[nodiscard]] Instant draining_since() const { return since[filling ? 0 : 1]; }
  /// No block became dirty before this time.
  [[nodiscard]] Instant oldest() const {
    return draining() > 0 ? draining_since() : since[filling ? 1 : 0];
  }
  /// Call before a block joins the filling generation.
  void note_filling(Instant now) {
    if (by_generation[filling ? 1 : 0] == 0) since[filling ? 1 : 0] = now;
  }

  bool filling = false;
  std::array<uint64_t, 2> by_generation{};
  std::array<Instant, 2> since{};
  uint64_t damaged = 0;
  uint64_t runs = 0;  ///< Of consecutive dirty blocks.
};

}  // namespace tenure
