#pragma once

#include <algorithm>

#include "ftl/common/ledger.h"

namespace tenure {

/// The ledger of a cache that runs without any of its SSDs. It knows nothing of their logs, so it
/// keeps what each entry says of them, and only adds that the disk has gone on alone.
class BystanderLedger final : public Ledger {
 public:
  explicit BystanderLedger(Ledger& ledger) : ledger_(ledger) {}

  Task<Result<std::optional<LedgerEntry>>> load(std::string disk_identity) override {
    return ledger_.load(std::move(disk_identity));
  }

  Task<Status> store(std::string disk_identity, LedgerEntry entry) override {
    Result<std::optional<LedgerEntry>> loaded = co_await ledger_.load(disk_identity);
    if (!loaded.ok()) co_return loaded.status();
    LedgerEntry released{.cache = entry.cache, .volume = entry.volume};
    if (*loaded && (*loaded)->cache == entry.cache) released = **loaded;
    // Without an epoch it holds for whatever state of the cache turns up. No copy of the cache may
    // take that epoch again.
    for (size_t log = 0; log < released.reached.size(); ++log) {
      const uint64_t epoch =
          log < released.shards.size() ? released.shards[log].epoch : released.epoch;
      released.reached[log] = std::max(released.reached[log], {epoch, 0});
    }
    released.missed_writes = true;
    released.epoch = 0;
    for (LedgerEntry::Shard& shard : released.shards) {
      shard.missed_writes = true;
      shard.epoch = 0;
    }
    if (released.is_parted()) released.volume = entry.volume;
    if (!entry.volume) released = released.parted();
    if (released == *loaded) co_return Status();
    co_return co_await ledger_.store(disk_identity, released);
  }

  Task<> note(const std::string& /*disk_identity*/, size_t /*log*/,
              LogProgress /*progress*/) override {
    co_return;
  }

 private:
  Ledger& ledger_;
};

}  // namespace tenure
