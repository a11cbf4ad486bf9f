#include "daemon/host/custody_ledger.h"

#include <algorithm>

namespace tenure {

namespace {

// That is the mark of a shard whose SSD is missing or has failed. Its dirty data has yet to be
// weighed against what others have written.
bool has_stranded_part(const LedgerEntry& entry) {
  const auto is_stranded = [](const auto& part) { return part.may_be_dirty && part.missed_writes; };
  return is_stranded(entry) || std::ranges::any_of(entry.shards, is_stranded);
}

}  // namespace

// The host's record comes first: it has the verdict on what the disk forgets at record().
Task<Status> CustodyLedger::store(std::string disk_identity, LedgerEntry entry) {
  TENURE_CO_TRY(records_.store(disk_identity, entry));
  const std::shared_ptr<Custody> custody = find_(disk_identity);
  if (!custody) co_return Status();
  Custody::Tenancy tenancy;
  if (!entry.is_parted()) {
    tenancy = {.cache = raw(entry.cache), .may_be_dirty = entry.may_be_dirty};
    for (const LogProgress log : entry.reached) tenancy.reached.emplace_back(log.epoch, log.pages);
  }
  auto record = [&] { return custody->record(tenancy, !has_stranded_part(entry)); };
  co_return co_await loop_.run_blocking(record);
}

}  // namespace tenure
