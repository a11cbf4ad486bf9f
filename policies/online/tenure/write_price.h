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
  /// Whether there is budget to spare for blocks that are not worth the price.
  [[nodiscard]] bool plentiful() const;

  /// A read miss or a write, which a cache that stores everything would write to flash.
  void note_candidate(bool wanted) {
    ++candidates_;
    if (wanted && !budget_.allows(blocks_to_bytes(1))) ++refused_;
  }
  void adjust();
  void resume(float price);

 private:
  const WriteBudget& budget_;
  double lap_bytes_;
  float price_;
  double log_price_;
  double own_balance_ = 0;  ///< In laps, for the made-up budget.
  double earned_;
  Bytes spent_;
  uint32_t candidates_ = 0;
  uint32_t refused_ = 0;
};

}  // namespace tenure
