#include "policies/write_budget.h"

#include <algorithm>

namespace tenure {

WriteBudget::WriteBudget(BudgetSpec spec, Bytes cache_size) : cache_size_(cache_size) {
  set_spec(spec);
  // A new cache has saved nothing up. Without this it would take hours to become useful.
  constexpr double kAllowanceSeconds = 3600;
  balance_ = std::min(static_cast<double>(cache_size.count) / 4, per_second_ * kAllowanceSeconds);
}

void WriteBudget::set_spec(BudgetSpec spec) {
  using Kind = BudgetSpec::Kind;
  constexpr double kSecondsPerDay = 86400;
  const auto size = static_cast<double>(cache_size_.count);
  spec_ = spec;
  per_second_ = 0;
  per_block_ = 0;
  if (spec.kind == Kind::kDriveWritesPerDay) per_second_ = spec.amount * size / kSecondsPerDay;
  if (spec.kind == Kind::kBytesPerSecond) per_second_ = spec.amount;
  if (spec.kind == Kind::kShareOfTraffic) per_block_ = spec.amount * kBlockSize;
  burst_ = limited() ? 4 * size : 0;
  if (per_second_ > 0) {
    constexpr double kLeastBurst = 4 << 20U;
    burst_ = std::min(burst_, std::max(per_second_ * kSecondsPerDay, kLeastBurst));
  }
  balance_ = limited() ? std::min(balance_, burst_) : 0;
}

void WriteBudget::resume(double balance, Duration downtime) {
  if (!limited()) return;
  balance_ = std::min(balance + per_second_ * std::max(0.0, to_seconds(downtime)), burst_);
}

void WriteBudget::spend(Bytes bytes) {
  spent_ += bytes;
  if (limited()) balance_ -= static_cast<double>(bytes.count);
}

void WriteBudget::earn(double bytes) {
  earned_ += bytes;
  balance_ = std::min(balance_ + bytes, burst_);
}

}  // namespace tenure
