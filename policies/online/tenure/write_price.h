#pragma once

#include <cstdint>

#include "policies/write_budget.h"

namespace tenure {

/// The price of one flash write, in hits: a PI controller that spends the budget as it is earned.
/// With no budget it makes one up, a little below what a cache that stores everything would write.
class WritePrice {
 public:
  WritePrice(const WriteBudget& budget, uint64_t slots);

  [[nodiscard]] float price() const { return price_; }
  [[nodiscard]] float copy_price() const { return copy_price_; }
  /// Whether there is budget to spare for blocks that are not worth the price.
  [[nodiscard]] bool plentiful() const;

  /// A read miss or a write, which a cache that stores everything would write to flash.
  void note_candidate(bool wanted) {
    ++round_.candidates;
    if (wanted) ++(budget_.allows(blocks_to_bytes(1)) ? round_.chosen : round_.refused);
  }
  void note_copy() { ++round_.chosen; }
  /// Moves the price by what happened since the last call.
  void adjust();
  /// Carries on from an earlier run's price.
  void resume(double price);

 private:
  /// Blocks since the last adjustment.
  struct Round {
    uint32_t candidates = 0;
    uint32_t chosen = 0;
    uint32_t refused = 0;  ///< Wanted when the budget was spent.
  };

  /// The amount that the controller takes as 1: the cache's size, or less if the bucket is small.
  [[nodiscard]] double unit_bytes() const;

  const WriteBudget& budget_;
  double cache_bytes_;
  float price_;
  float copy_price_;
  double log_price_;
  double own_balance_ = 0;  ///< Of the made-up budget, in units.
  double earned_;
  Bytes spent_;
  Round round_;
};

}  // namespace tenure
