#include "policies/online/tenure/write_price.h"

#include <algorithm>
#include <cmath>
#include <utility>

namespace tenure {
namespace {

/// Even when writes are plentiful, a block with less than this chance of a hit is not worth one.
constexpr double kLowestPrice = 0.02;
constexpr double kHighestPrice = 3;
/// A copy also takes a read, and keeps its victim from freeing that slot.
constexpr double kCopyMarkup = 1.25;
constexpr double kLowestCopyPrice = 0.15;
/// A made-up budget is no reason to turn away a block that is likely to be read.
constexpr double kHighestOwnPrice = 0.25;
constexpr double kHighestOwnCopyPrice = 1;
/// Of LRU's writes. The rest leaves room for metadata.
constexpr double kOwnShare = 0.88;

constexpr double kProportionalGain = 12;
constexpr double kIntegralGain = 1;
constexpr double kReliefPerUnitSaved = 2;
constexpr double kTargetBalance = 0.12;
/// In units. It lets unread blocks help to warm an empty cache.
constexpr double kMostOverdraft = 0.3;

}  // namespace

WritePrice::WritePrice(const WriteBudget& budget, uint64_t slots)
    : budget_(budget),
      cache_bytes_(static_cast<double>(slots * kBlockSize)),
      price_(kLowestPrice),
      copy_price_(kLowestCopyPrice),
      unread_price_(kLowestPrice),
      log_price_(std::log(kLowestPrice)),
      earned_(budget.earned()),
      spent_(budget.spent()),
      lru_(slots) {}

double WritePrice::unit_bytes() const {
  return budget_.limited() ? std::min(cache_bytes_, budget_.burst() / 4) : cache_bytes_;
}

bool WritePrice::plentiful() const {
  return !budget_.limited() || budget_.balance() > unit_bytes() * kTargetBalance;
}

void WritePrice::adjust() {
  const Round round = std::exchange(round_, {});
  const double unit = unit_bytes();
  const double block = kBlockSize / unit;
  const Bytes spent = budget_.spent() - std::exchange(spent_, budget_.spent());
  double earned = (budget_.earned() - std::exchange(earned_, budget_.earned())) / unit;
  double demand = static_cast<double>(spent.count) / unit + round.refused * block;
  double balance = budget_.balance() / unit;
  if (!budget_.limited()) {
    // Metadata does not count: a client's flushes can cause any amount of it.
    earned = kOwnShare * round.lru_writes * block;
    demand = round.written * block;
    balance = own_balance_ = std::clamp(own_balance_ + earned - demand, -4.0, 4.0);
  }

  log_price_ +=
      kProportionalGain * (demand - earned) + kIntegralGain * (kTargetBalance - balance) * earned;
  // Savings are there to be spent: a burst meets a high price only once it has drawn them down.
  const double ceiling = std::log(kHighestPrice) - kReliefPerUnitSaved * std::max(balance, 0.0);
  log_price_ = std::max(std::min(log_price_, ceiling), std::log(kLowestPrice));
  const double price = std::exp(log_price_);
  price_ = static_cast<float>(budget_.limited() ? price : std::min(price, kHighestOwnPrice));
  copy_price_ = static_cast<float>(
      std::max(kCopyMarkup * (budget_.limited() ? price : std::min(price, kHighestOwnCopyPrice)),
               kLowestCopyPrice));
  unread_price_ = balance < -kMostOverdraft ? INFINITY : static_cast<float>(price);
}

void WritePrice::resume(double price) {
  if (!std::isnormal(price) || price < 0) return;
  log_price_ = std::log(price);
  adjust();
}

}  // namespace tenure
