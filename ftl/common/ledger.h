#pragma once

#include <map>
#include <optional>
#include <string>

#include "base/result.h"
#include "ftl/format/page.h"
#include "io/task.h"

namespace tenure {

/// What is known about a disk apart from its cache, for when the cache fails or goes missing.
struct LedgerEntry {
  CacheId cache{};            ///< The cache that last stood in front of the disk.
  bool may_be_dirty = false;  ///< That cache may hold data that the disk lacks.
  /// The disk took writes that the cache missed, so its clean blocks are void; and its dirty
  /// blocks too, unless `may_be_dirty`.
  bool missed_writes = false;

  bool operator==(const LedgerEntry&) const = default;
};

/// Durable entries by disk identity, kept on neither the cache nor its disks.
class Ledger {
 public:
  virtual ~Ledger() = default;

  virtual Task<Result<std::optional<LedgerEntry>>> load(std::string disk_identity) = 0;
  /// Replaces the entry atomically, and durably before it returns. One call per disk at a time.
  virtual Task<Status> store(std::string disk_identity, LedgerEntry entry) = 0;
};

/// For caches that do not outlive the process.
class MemoryLedger : public Ledger {
 public:
  Task<Result<std::optional<LedgerEntry>>> load(std::string disk_identity) override {
    std::optional<LedgerEntry> entry;
    if (entries_.contains(disk_identity)) entry = entries_[disk_identity];
    co_return entry;
  }
  Task<Status> store(std::string disk_identity, LedgerEntry entry) override {
    entries_[disk_identity] = entry;
    co_return Status();
  }

 private:
  std::map<std::string, LedgerEntry> entries_;
};

}  // namespace tenure
