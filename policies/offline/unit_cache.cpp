#include "policies/offline/unit_cache.h"

#include <algorithm>
#include <vector>

#include "base/random.h"
#include "base/result.h"
#include "policies/index_lists.h"

namespace tenure {
namespace {

/// LRU, or FIFO if hits do not count.
class QueueUnitCache final : public UnitCache {
 public:
  QueueUnitCache(uint32_t capacity, uint32_t items, bool promote)
      : capacity_(capacity), promote_(promote), queue_(items, 1) {}

  Outcome access(uint32_t item) override {
    Outcome outcome{.hit = queue_.contains(item)};
    if (!outcome.hit && queue_.size(0) == capacity_) outcome.evicted = queue_.pop_front(0);
    if (!outcome.hit || promote_) queue_.push_back(0, item);
    return outcome;
  }
  bool remove(uint32_t item) override {
    const bool cached = queue_.contains(item);
    queue_.remove(item);
    return cached;
  }

 private:
  uint32_t capacity_;
  bool promote_;
  IndexLists queue_;
};

class RandomUnitCache final : public UnitCache {
 public:
  RandomUnitCache(uint32_t capacity, uint32_t items, uint64_t seed)
      : capacity_(capacity), random_(seed), position_plus_one_(items) {}

  Outcome access(uint32_t item) override {
    if (position_plus_one_[item] != 0) return {.hit = true};
    Outcome outcome;
    if (cached_.size() == capacity_) {
      outcome.evicted = cached_[random_.below(capacity_)];
      remove(*outcome.evicted);
    }
    cached_.push_back(item);
    position_plus_one_[item] = static_cast<uint32_t>(cached_.size());
    return outcome;
  }
  bool remove(uint32_t item) override {
    const uint32_t position = position_plus_one_[item];
    if (position == 0) return false;
    cached_[position - 1] = cached_.back();
    position_plus_one_[cached_.back()] = position;
    position_plus_one_[item] = 0;
    cached_.pop_back();
    return true;
  }

 private:
  uint32_t capacity_;
  Random random_;
  std::vector<uint32_t> cached_;
  std::vector<uint32_t> position_plus_one_;
};

/// Megiddo and Modha's Adaptive Replacement Cache (FAST 2003).
class ArcUnitCache final : public UnitCache {
 public:
  ArcUnitCache(uint32_t capacity, uint32_t items) : capacity_(capacity), lists_(items, kLists) {}

  Outcome access(uint32_t item) override {
    const uint32_t list = lists_.list_of(item).value_or(kLists);
    Outcome outcome{.hit = list == kOnce || list == kOften};
    if (list == kLists) {
      outcome.evicted = make_room_for_stranger();
    } else if (!outcome.hit) {
      adapt(list);
      outcome.evicted = replace(list == kOftenGhost);
    }
    lists_.push_back(list == kLists ? kOnce : kOften, item);
    return outcome;
  }
  bool remove(uint32_t item) override {
    const uint32_t list = lists_.list_of(item).value_or(kLists);
    lists_.remove(item);
    return list == kOnce || list == kOften;
  }

 private:
  enum List : uint8_t { kOnce, kOften, kOnceGhost, kOftenGhost, kLists };

  void adapt(uint32_t ghost_list) {
    const double once = lists_.size(kOnceGhost);
    const double often = lists_.size(kOftenGhost);
    target_ +=
        ghost_list == kOnceGhost ? std::max(often / once, 1.0) : -std::max(once / often, 1.0);
    target_ = std::clamp<double>(target_, 0, capacity_);
  }

  std::optional<uint32_t> make_room_for_stranger() {
    const uint64_t once = lists_.size(kOnce) + lists_.size(kOnceGhost);
    if (once >= capacity_) {
      if (lists_.empty(kOnceGhost)) return lists_.pop_front(kOnce);
      lists_.pop_front(kOnceGhost);
    } else if (once + lists_.size(kOften) + lists_.size(kOftenGhost) >= uint64_t{2} * capacity_) {
      lists_.pop_front(kOftenGhost);
    }
    return replace(false);
  }

  std::optional<uint32_t> replace(bool tie_evicts_once) {
    const uint32_t once = lists_.size(kOnce);
    if (once + lists_.size(kOften) < capacity_) return std::nullopt;
    const bool over_target = tie_evicts_once ? once >= target_ : once > target_;
    const bool from_once = once > 0 && (over_target || lists_.empty(kOften));
    const uint32_t victim = lists_.front(from_once ? kOnce : kOften);
    lists_.push_back(from_once ? kOnceGhost : kOftenGhost, victim);
    return victim;
  }

  uint32_t capacity_;
  double target_ = 0;  // For the size of kOnce.
  IndexLists lists_;
};

/// Yang et al.'s S3-FIFO (SOSP 2023): a tenth of the cache on probation, and a ghost queue.
class S3FifoUnitCache final : public UnitCache {
 public:
  S3FifoUnitCache(uint32_t capacity, uint32_t items)
      : capacity_(capacity),
        small_capacity_(std::max(capacity / 10, 1U)),
        lists_(items, kLists),
        uses_(items) {}

  Outcome access(uint32_t item) override {
    const uint32_t list = lists_.list_of(item).value_or(kLists);
    if (list == kSmall || list == kMain) {
      if (uses_[item] < kMostUses) ++uses_[item];
      return {.hit = true};
    }
    lists_.remove(item);
    Outcome outcome;
    while (lists_.size(kSmall) + lists_.size(kMain) == capacity_) {
      const bool main_is_over = lists_.size(kMain) > capacity_ - small_capacity_;
      outcome.evicted = main_is_over || lists_.empty(kSmall) ? evict_main() : evict_small();
    }
    uses_[item] = 0;
    lists_.push_back(list == kGhost ? kMain : kSmall, item);
    return outcome;
  }
  bool remove(uint32_t item) override {
    const uint32_t list = lists_.list_of(item).value_or(kLists);
    lists_.remove(item);
    return list == kSmall || list == kMain;
  }

 private:
  enum List : uint8_t { kSmall, kMain, kGhost, kLists };
  static constexpr uint8_t kMostUses = 3;
  static constexpr uint8_t kUsesToPassProbation = 2;

  /// Nothing if every item on probation has passed it.
  std::optional<uint32_t> evict_small() {
    while (!lists_.empty(kSmall)) {
      const uint32_t item = lists_.front(kSmall);
      if (uses_[item] < kUsesToPassProbation) {
        lists_.push_back(kGhost, item);
        if (lists_.size(kGhost) > capacity_ - small_capacity_) lists_.pop_front(kGhost);
        return item;
      }
      uses_[item] = 0;
      lists_.push_back(kMain, item);
    }
    return std::nullopt;
  }

  std::optional<uint32_t> evict_main() {
    while (uses_[lists_.front(kMain)] > 0) {
      const uint32_t item = lists_.front(kMain);
      --uses_[item];
      lists_.push_back(kMain, item);
    }
    return lists_.pop_front(kMain);
  }

  uint32_t capacity_;
  uint32_t small_capacity_;
  IndexLists lists_;
  std::vector<uint8_t> uses_;
};

}  // namespace

std::unique_ptr<UnitCache> make_unit_cache(UnitPolicy policy, uint32_t capacity, uint32_t items,
                                           uint64_t seed) {
  TENURE_CHECK(capacity > 0);
  if (policy == UnitPolicy::kRandom)
    return std::make_unique<RandomUnitCache>(capacity, items, seed);
  if (policy == UnitPolicy::kArc) return std::make_unique<ArcUnitCache>(capacity, items);
  if (policy == UnitPolicy::kS3Fifo) return std::make_unique<S3FifoUnitCache>(capacity, items);
  return std::make_unique<QueueUnitCache>(capacity, items, policy == UnitPolicy::kLru);
}

}  // namespace tenure
