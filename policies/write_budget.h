#pragma once

#include "base/budget_spec.h"
#include "base/units.h"

namespace tenure {

/// A token bucket over all flash writes, in bytes. Writes that safety needs may overdraw it.
/// The bucket holds four times the cache's size, or a day's earnings (at least 4 MiB) if that is
/// less.
class WriteBudget {
 public:
  /// A budget over time starts with an hour's earnings, up to a quarter of the cache's size.
  WriteBudget(BudgetSpec spec, Bytes cache_size);

  void set_spec(BudgetSpec spec);
  /// Carries on from an earlier run's balance, after `downtime`, in place of that allowance.
  void resume(double balance, Duration downtime);

  void earn_for_time(Duration elapsed) { earn(per_second_ * to_seconds(elapsed)); }
  void earn_for_blocks(uint64_t blocks) { earn(per_block_ * static_cast<double>(blocks)); }
  void spend(Bytes bytes);
  /// Takes savings from another bucket of the same budget or, if negative, gives some up.
  void transfer(double bytes) { balance_ += bytes; }

  [[nodiscard]] const BudgetSpec& spec() const { return spec_; }
  [[nodiscard]] bool limited() const { return spec_.kind != BudgetSpec::Kind::kUnlimited; }
  [[nodiscard]] bool allows(Bytes bytes) const {
    return !limited() || balance_ >= static_cast<double>(bytes.count);
  }
  [[nodiscard]] double balance() const { return balance_; }
  /// The most that the balance can reach, and so the largest burst.
  [[nodiscard]] double burst() const { return burst_; }
  /// Totals since this object was made. Earnings include what a full bucket spilled.
  [[nodiscard]] double earned() const { return earned_; }
  [[nodiscard]] Bytes spent() const { return spent_; }

 private:
  void earn(double bytes);

  BudgetSpec spec_;
  Bytes cache_size_;
  double per_second_ = 0;
  double per_block_ = 0;
  double burst_ = 0;
  double balance_ = 0;
  double earned_ = 0;
  Bytes spent_;
};

}  // namespace tenure
