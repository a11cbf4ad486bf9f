#include "ftl/common/range_lock.h"

#include <algorithm>

namespace tenure {

RangeLocks::Lock::Lock(RangeLocks& table, BlockRange range, Kind kind)
    : table_(table), range_(range), exclusive_(kind == Kind::kExclusive) {
  if (exclusive_) ++table_.exclusive_;
  if (table_.exclusive_ > 0) {
    for (const Lock& earlier : table_.locks_) blockers_ += conflicts_with(earlier) ? 1 : 0;
  }
  if (blockers_ > 0) ++table_.blocked_;
  table_.locks_.push_back(*this);
}

RangeLocks::Lock::~Lock() {
  if (exclusive_) --table_.exclusive_;
  if (blockers_ > 0) --table_.blocked_;
  auto later = table_.locks_.erase(table_.locks_.iterator_to(*this));
  for (; table_.blocked_ > 0 && later != table_.locks_.end(); ++later) {
    if (!conflicts_with(*later) || --later->blockers_ > 0) continue;
    --table_.blocked_;
    if (later->waiter_.handle) table_.loop_.wake(later->waiter_);
  }
}

BlockRange RangeLocks::clear_of_writers(BlockRange range, BlockRange core) const {
  if (exclusive_ == 0) return range;
  uint64_t first = range.first.bits();
  uint64_t end = range.end_bits();
  for (const Lock& lock : locks_) {
    if (!lock.exclusive_) continue;
    const BlockRange& taken = lock.range_;
    if (taken.first < core.first) first = std::clamp(taken.end_bits(), first, core.first.bits());
    if (taken.end_bits() > core.end_bits())
      end = std::clamp(taken.first.bits(), core.end_bits(), end);
  }
  return {BlockKey::from_bits(first), end - first};
}

}  // namespace tenure
