#pragma once

#include <cstdint>
#include <optional>
#include <span>

#include "ftl/common/ledger.h"

namespace tenure {

/// What a disk's ledger entry says of the cache at hand. Later ones say less for the cache.
enum class History : uint8_t {
  kCurrent,       ///< The cache is as the disk last saw it.
  kUnknown,       ///< There is no entry, or the cache has run since with another ledger.
  kMissedWrites,  ///< The disk took writes that the log missed; its dirty blocks still count.
  kOtherCache,    ///< Another cache stood in front of the disk since.
  kOlderCopy,     ///< The log has been further, and dirty data may lie in the part that it lacks.
  kReleased,      ///< The disk has everything, and has gone on without this state of the cache.
};

/// `logs` has the progress of each of the cache's logs. `volume` is nothing for an unbound disk.
History judge_history(const std::optional<LedgerEntry>& entry, CacheId cache,
                      std::optional<VolumeId> volume, std::span<const LogProgress> logs);

}  // namespace tenure
