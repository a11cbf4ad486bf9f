#include "policies/offline/belady.h"

#include <algorithm>

#include "base/result.h"
#include "policies/index_lists.h"

namespace tenure {
namespace {

/// The contents of a cache under Belady's rule.
class BeladyRun {
 public:
  BeladyRun(const BlockSequence& sequence, uint32_t capacity)
      : sequence_(sequence),
        capacity_(capacity),
        stay_of_(sequence.distinct_blocks, kAbsent),
        idle_(sequence.distinct_blocks, 1) {}

  /// Records a hit, or the end of an outdated version. True for a hit.
  bool touch(Step now, Step next_read) {
    const uint32_t block = sequence_.blocks[now];
    if (stay_of_[block] == kAbsent) return false;
    Stay& stay = stays_[stay_of_[block]];
    if (sequence_.ops[now] != BlockOp::kRead || stay.end != kNoStep) {
      stay.end = std::min(stay.end, now);
      return false;
    }
    ++stay.hits;
    stay.last_use = now;
    await(block, now, next_read);
    return true;
  }

  /// Whether storing the block would evict one that is read sooner.
  [[nodiscard]] bool would_go_first(Step next_read) const {
    if (next_read == kNoStep) return true;
    return places_used_ == capacity_ && idle_.empty(0) && next_read > awaited_.front();
  }

  void store(Step now, Step next_read) {
    const uint32_t block = sequence_.blocks[now];
    const uint32_t place = take_place(block, now);
    stay_of_[block] = static_cast<uint32_t>(stays_.size());
    stays_.push_back({.start = now, .last_use = now, .place = place});
    await(block, now, next_read);
  }

  Schedule finish() { return std::move(stays_); }

 private:
  static constexpr uint32_t kAbsent = kNoStep;

  void await(uint32_t block, Step now, Step next_read) {
    if (next_read == kNoStep) {
      idle_.push_back(0, block);
      return;
    }
    // Reads that have happened sink to the bottom of the heap, and are cleared out in bulk.
    if (awaited_.size() > size_t{capacity_} * 2) {
      std::erase_if(awaited_, [now](Step step) { return step <= now; });
      std::ranges::make_heap(awaited_);
    }
    awaited_.push_back(next_read);
    std::ranges::push_heap(awaited_);
  }

  uint32_t take_place(uint32_t block, Step now) {
    if (stay_of_[block] != kAbsent) return vacate(block, now);
    if (places_used_ < capacity_) return places_used_++;
    if (!idle_.empty(0)) return vacate(idle_.front(0), now);
    const uint32_t victim = sequence_.blocks[awaited_.front()];
    std::ranges::pop_heap(awaited_);
    awaited_.pop_back();
    stays_[stay_of_[victim]].evicted_early = true;
    return vacate(victim, now);
  }

  uint32_t vacate(uint32_t block, Step now) {
    Stay& stay = stays_[stay_of_[block]];
    stay.end = std::min(stay.end, now);
    stay_of_[block] = kAbsent;
    idle_.remove(block);
    return stay.place;
  }

  const BlockSequence& sequence_;
  uint32_t capacity_;
  uint32_t places_used_ = 0;
  Schedule stays_;
  std::vector<uint32_t> stay_of_;
  std::vector<Step> awaited_;  // A heap of the next reads of cached blocks.
  IndexLists idle_;            // Cached blocks that no read awaits.
};

}  // namespace

uint64_t total_hits(std::span<const Stay> stays) {
  uint64_t hits = 0;
  for (const Stay& stay : stays) hits += stay.hits;
  return hits;
}

Belady::Belady(const BlockSequence& sequence, uint32_t capacity)
    : sequence_(sequence), capacity_(capacity), next_read_(sequence.size()) {
  TENURE_CHECK(capacity > 0);
  std::vector<Step> upcoming(sequence.distinct_blocks, kNoStep);
  for (Step step = sequence.size(); step-- > 0;) {
    Step& next = upcoming[sequence.blocks[step]];
    next_read_[step] = next;
    next = sequence.ops[step] == BlockOp::kRead ? step : kNoStep;
  }
}

Schedule Belady::only(std::span<const Stay> chosen) const {
  std::vector<bool> allowed(sequence_.size());
  for (const Stay& stay : chosen) allowed[stay.start] = true;
  return run(true, &allowed);
}

Schedule Belady::run(bool may_bypass, const std::vector<bool>* allowed) const {
  BeladyRun cache(sequence_, capacity_);
  for (Step now = 0; now < sequence_.size(); ++now) {
    if (cache.touch(now, next_read_[now]) || sequence_.ops[now] == BlockOp::kDiscard) continue;
    if (allowed != nullptr && !(*allowed)[now]) continue;
    if (may_bypass && cache.would_go_first(next_read_[now])) continue;
    cache.store(now, next_read_[now]);
  }
  return cache.finish();
}

Schedule with_hits(Schedule stays, uint32_t least) {
  std::erase_if(stays, [least](const Stay& stay) { return stay.hits < least; });
  return stays;
}

Schedule most_useful(Schedule stays, size_t count) {
  if (count >= stays.size()) return stays;
  const auto rank = [](const Stay& stay) { return std::pair(stay.hits, stay.start); };
  std::ranges::nth_element(stays, stays.begin() + static_cast<ptrdiff_t>(count),
                           std::ranges::greater(), rank);
  stays.resize(count);
  std::ranges::sort(stays, {}, &Stay::start);
  return stays;
}

std::vector<uint32_t> release_order(std::span<const Stay> stays, Foresight foresight) {
  std::vector<uint64_t> keys;
  keys.reserve(stays.size());
  for (uint32_t index = 0; index < stays.size(); ++index) {
    const Step step = foresight.release(stays[index]);
    if (step != kNoStep) keys.push_back(uint64_t{step} << 32U | index);
  }
  std::ranges::sort(keys);
  std::vector<uint32_t> order(keys.size());
  std::ranges::transform(keys, order.begin(),
                         [](uint64_t key) { return static_cast<uint32_t>(key); });
  return order;
}

}  // namespace tenure
