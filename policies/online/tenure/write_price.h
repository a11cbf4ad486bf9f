#pragma once

#include <cstdint>

#include "policies/online/tenure/sampled_lru.h"
#include "policies/write_budget.h"

namespace tenure {

/// The price of one flash write, in hits: a PI controller that spends the budget as it is earned.
/// With no budget it makes one up, a little below what an ideal LRU cache would write.
class WritePrice {
 public:
  WritePrice(const WriteBudget& budget, uint64_t slots);

  [[nodiscard]] float price() const { return price_; }
  [[nodiscard]] float copy_price() const { return copy_price_; }
  /// Whether there is budget to spare for blocks that are not worth the price.
  [[nodiscard]] bool plentiful() const;

  /// For a block that nobody has asked for. Nothing is cheap enough while the budget is far
  /// overdrawn.
  [[nodiscard]] float unread_price() const { return unread_price_; }

  void note_access(BlockKey key, bool write) {
    if (budget_.limited()) return;
    const uint32_t missed = lru_.access(key);
    round_.lru_writes += write ? 1 : missed;
  }
  void note_wanted(uint32_t blocks) {
    if (!budget_.allows(blocks_to_bytes(blocks))) round_.refused += blocks;
  }
  /// One miss can bring in hundreds of blocks, so many writes move the price at once.
  void note_written() {
    constexpr uint32_t kMostUnpriced = 256;
    if (++round_.written == kMostUnpriced) adjust();
  }
  /// Moves the price by what happened since the last call.
  void adjust();
  /// Carries on from an earlier run's price.
  void resume(double price);

 private:
  /// Blocks since the last adjustment.
  struct Round {
    uint32_t lru_writes = 0;
    uint32_t written = 0;
    uint32_t refused = 0;  ///< Wanted when the budget was spent.
  };

  /// The amount that the controller takes as 1: the cache's size, or less if the bucket is small.
  [[nodiscard]] double unit_bytes() const;

  const WriteBudget& budget_;
  double cache_bytes_;
  float price_;
  float copy_price_;
  float unread_price_;
  double log_price_;
  double own_balance_ = 0;  ///< Of the made-up budget, in units.
  double earned_;
  Bytes spent_;
  Round round_;
  SampledLru lru_;
};

}  // namespace tenure
