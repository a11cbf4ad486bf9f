#include "policies/online/tenure/write_price.h"

#include <algorithm>
#include <cmath>
#include <utility>

namespace tenure {

WritePrice::WritePrice(const WriteBudget& budget, uint64_t slots)
    : budget_(budget),
      lap_bytes_(static_cast<double>(slots * kBlockSize)),
      price_(.02),
      log_price_(std::log(price_)),
      earned_(budget.earned()),
      spent_(budget.spent()) {}

bool WritePrice::plentiful() const {
  return !budget_.limited() || budget_.balance() > lap_bytes_ * .125;
}

void WritePrice::adjust() {
  const double block = kBlockSize / lap_bytes_;
  const double spent = static_cast<double>((budget_.spent() - spent_).count) / lap_bytes_;
  const double refused = std::exchange(refused_, 0) * block * 1;
  double earned = std::exchange(candidates_, 0) * block * .9;
  own_balance_ = std::clamp(own_balance_ + earned - spent, -4.0, 4.0);
  double balance = own_balance_;
  if (budget_.limited()) {
    earned = (budget_.earned() - earned_) / lap_bytes_;
    balance = budget_.balance() / lap_bytes_;
  }
  earned_ = budget_.earned();
  spent_ = budget_.spent();

  log_price_ += 2 * (spent + refused - earned) + .3 * (.5 - balance) * earned;
  log_price_ = std::clamp<double>(log_price_, std::log(.02), std::log(3));
  price_ = static_cast<float>(std::exp(log_price_));
}

void WritePrice::resume(float price) {
  if (!budget_.limited() || !(price > 0)) return;
  log_price_ = std::log(price);
  adjust();
}

}  // namespace tenure
