#include "policies/offline/dare_offline.h"

#include <algorithm>

namespace tenure {

uint32_t retention_slots(const Stay& stay, RetainUntil rule, Step horizon) {
  if (rule == RetainUntil::kLastUse) return stay.last_use - stay.start + 1;
  return std::min(stay.end, horizon) - stay.start;
}

double total_damage(std::span<const Stay> stays, RetainUntil rule, Step horizon,
                    const DamagePolynomial& damage) {
  double total = 0;
  for (const Stay& stay : stays) total += damage(retention_slots(stay, rule, horizon));
  return total;
}

Schedule classic_schedule(const BlockSequence& sequence, UnitPolicy policy, uint32_t capacity) {
  const std::unique_ptr<UnitCache> cache =
      make_unit_cache(policy, capacity, sequence.distinct_blocks);
  Schedule stays;
  std::vector<uint32_t> stay_of(sequence.distinct_blocks);
  for (Step now = 0; now < sequence.size(); ++now) {
    const uint32_t block = sequence.blocks[now];
    if (sequence.ops[now] == BlockOp::kDiscard) {
      if (cache->remove(block)) stays[stay_of[block]].end = now;
      continue;
    }
    const UnitCache::Outcome outcome = cache->access(block);
    if (outcome.evicted) stays[stay_of[*outcome.evicted]].end = now;
    if (outcome.hit) {
      Stay& stay = stays[stay_of[block]];
      if (sequence.ops[now] == BlockOp::kRead) {
        ++stay.hits;
        stay.last_use = now;
        continue;
      }
      stay.end = now;
    }
    stay_of[block] = static_cast<uint32_t>(stays.size());
    stays.push_back({.start = now, .last_use = now});
  }
  return stays;
}

}  // namespace tenure
