#pragma once

#include <map>
#include <memory>
#include <string>
#include <vector>

#include "ftl/common/ledger.h"
#include "io/mutex.h"

namespace tenure {

/// Gives each shard a ledger of its own, and keeps one record for each disk. The record has a row
/// for each shard, and its own flags say what holds for the cache as a whole.
class SplitLedger {
 public:
  SplitLedger(Loop& home, Ledger& ledger, CacheId id, size_t shards);

  /// For use on any of the cache's threads. With one shard, it is the ledger itself.
  [[nodiscard]] Ledger& of(size_t shard) const { return views_.empty() ? ledger_ : *views_[shard]; }
  /// Sets the row of a shard that has no SSD. Of what that shard stores, only a detach counts.
  void pin(size_t shard, const std::string& disk_identity, const LedgerEntry& row);
  /// Has the next store of any shard carry this row. A start does so for all shards first: its
  /// first store may replace the record of another cache, and with it the reason to distrust them.
  void prepare(size_t shard, const std::string& disk_identity, const LedgerEntry& entry);

 private:
  class View;
  struct Record {
    explicit Record(Loop& loop) : storing(loop) {}

    std::optional<LedgerEntry> loaded;
    std::vector<std::optional<LedgerEntry>> rows;  ///< As stored or prepared by this process.
    std::vector<bool> pinned;
    Mutex storing;
  };

  Record& record_of(const std::string& identity);
  [[nodiscard]] std::optional<LedgerEntry> row_of(const Record& record, size_t shard) const;
  Task<Result<std::optional<LedgerEntry>>> load(size_t shard, std::string identity);
  Task<Status> store(size_t shard, std::string identity, LedgerEntry entry);
  Task<> note(size_t shard, const std::string& identity, LogProgress progress);

  Loop& home_;
  Ledger& ledger_;
  CacheId id_;
  size_t shards_;
  std::vector<std::unique_ptr<Ledger>> views_;
  std::map<std::string, Record> records_;
};

}  // namespace tenure
