#include "ftl/shards/split_ledger.h"

#include <algorithm>

namespace tenure {

class SplitLedger::View final : public Ledger {
 public:
  View(SplitLedger& whole, size_t shard) : whole_(whole), shard_(shard) {}

  Task<Result<std::optional<LedgerEntry>>> load(std::string disk_identity) override {
    return at_home(whole_.load(shard_, std::move(disk_identity)));
  }
  Task<Status> store(std::string disk_identity, LedgerEntry entry) override {
    return at_home(whole_.store(shard_, std::move(disk_identity), std::move(entry)));
  }
  Task<> note(const std::string& disk_identity, size_t /*log*/, LogProgress progress) override {
    return at_home(whole_.note(shard_, disk_identity, progress));
  }

 private:
  template <typename T>
  Task<T> at_home(Task<T> task) {
    return run_on(whole_.home_.or_own(), whole_.home_, std::move(task));
  }

  SplitLedger& whole_;
  size_t shard_;
};

SplitLedger::SplitLedger(Loop& home, Ledger& ledger, CacheId id, size_t shards)
    : home_(home), ledger_(ledger), id_(id), shards_(shards) {
  for (size_t shard = 0; shard < shards && shards > 1; ++shard)
    views_.push_back(std::make_unique<View>(*this, shard));
}

SplitLedger::Record& SplitLedger::record_of(const std::string& identity) {
  Record& record = records_.try_emplace(identity, home_).first->second;
  record.rows.resize(shards_);
  record.pinned.resize(shards_);
  return record;
}

std::optional<LedgerEntry> SplitLedger::row_of(const Record& record, size_t shard) const {
  if (record.rows[shard] || !record.loaded) return record.rows[shard];
  const LedgerEntry& whole = *record.loaded;
  LedgerEntry row = whole;
  row.shards.clear();
  row.reached.clear();
  if (shard < whole.reached.size()) row.reached = {whole.reached[shard]};
  if (whole.shards.size() != shards_) return row;
  const LedgerEntry::Shard& own = whole.shards[shard];
  row.epoch = own.epoch;
  row.volume = own.volume;
  // A forced detach releases the disk in the record's own flags.
  if (whole.is_released()) return row;
  row.may_be_dirty = own.may_be_dirty;
  row.missed_writes = own.missed_writes;
  return row;
}

Task<Result<std::optional<LedgerEntry>>> SplitLedger::load(size_t shard, std::string identity) {
  Result<std::optional<LedgerEntry>> whole = co_await ledger_.load(identity);
  if (!whole.ok()) co_return whole.status();
  Record& record = record_of(identity);
  record.loaded = *whole;
  std::optional<LedgerEntry> row = row_of(record, shard);
  // The flags of another cache's shards say nothing about ours.
  if (row && record.loaded && record.loaded->cache != id_) row = record.loaded;
  co_return row;
}

void SplitLedger::pin(size_t shard, const std::string& disk_identity, const LedgerEntry& row) {
  prepare(shard, disk_identity, row);
  record_of(disk_identity).pinned[shard] = true;
}

void SplitLedger::prepare(size_t shard, const std::string& disk_identity,
                          const LedgerEntry& entry) {
  if (views_.empty()) return;
  Record& record = record_of(disk_identity);
  std::optional<LedgerEntry>& row = record.rows[shard];
  if (!record.pinned[shard]) {
    row.emplace(entry).reached.resize(1);
  } else if (row && row->is_released() && entry.is_parted()) {
    row->volume.reset();
  }
}

Task<Status> SplitLedger::store(size_t shard, std::string identity, LedgerEntry entry) {
  Record& record = record_of(identity);
  const Mutex::Guard guard = co_await record.storing.lock();
  prepare(shard, identity, entry);
  LedgerEntry whole{.cache = id_, .missed_writes = true};
  for (size_t each = 0; each < shards_; ++each) {
    std::optional<LedgerEntry> row = row_of(record, each);
    // Such a shard has yet to bind the disk, and holds nothing of it.
    if (!row || row->cache != id_) row = LedgerEntry{.missed_writes = true};
    row->reached.resize(1);
    whole.may_be_dirty |= row->may_be_dirty;
    whole.missed_writes &= row->missed_writes;
    whole.epoch = std::max(whole.epoch, row->epoch);
    whole.reached.push_back(row->reached[0]);
    whole.shards.push_back({row->may_be_dirty, row->missed_writes, row->volume, row->epoch});
  }
  co_return co_await ledger_.store(identity, whole);
}

// The row keeps up, so that another shard's store does not set this one's progress back.
Task<> SplitLedger::note(size_t shard, const std::string& identity, LogProgress progress) {
  if (std::optional<LedgerEntry>& row = record_of(identity).rows[shard]) row->reached[0] = progress;
  co_await ledger_.note(identity, shard, progress);
}

}  // namespace tenure
