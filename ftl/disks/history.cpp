#include "ftl/disks/history.h"

#include <algorithm>

namespace tenure {

History judge_history(const std::optional<LedgerEntry>& entry, CacheId cache,
                      std::optional<VolumeId> volume, std::span<const LogProgress> logs) {
  if (!entry) return History::kUnknown;
  if (entry->cache != cache) return History::kOtherCache;
  for (size_t log = 0; log < std::min(logs.size(), entry->reached.size()); ++log) {
    if (logs[log] >= entry->reached[log]) continue;
    return entry->may_be_dirty ? History::kOlderCopy : History::kReleased;
  }
  const bool ran_elsewhere = entry->epoch != 0 && std::ranges::any_of(logs, [&](LogProgress log) {
                               return log.epoch > entry->epoch;
                             });
  // Disks that are known by their address can swap it, and their entries with it.
  const bool is_anothers = entry->volume && volume && entry->volume != volume;
  if (ran_elsewhere || is_anothers) return History::kUnknown;
  if (entry->is_released()) return History::kReleased;
  return entry->missed_writes ? History::kMissedWrites : History::kCurrent;
}

}  // namespace tenure
