#pragma once

#include <cstdint>

#include "ftl/engine/engine.h"

namespace tenure {

/// Stores the clean blocks of one step of a request, as far as budget and room allow. Once a block
/// has waited for room in vain, the others do not wait.
class Admissions {
 public:
  /// Of the loop: all that reclaim needs, unless it must wait for a device.
  static constexpr int kFewTurns = 8;

  enum class Patience : uint8_t {
    kNone,
    kAFewTurns,
    kUntilStuck,
  };

  Admissions(Engine& engine, Patience patience) : engine_(engine), patience_(patience) {}

  /// True if the block was stored or counted as skipped. Otherwise await offer_again().
  [[nodiscard]] bool offer(const Appender::Block& block);
  Task<> offer_again(Appender::Block block);

 private:
  [[nodiscard]] bool try_store(const Appender::Block& block);

  Engine& engine_;
  Patience patience_;
};

}  // namespace tenure
