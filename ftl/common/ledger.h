#pragma once

#include <algorithm>
#include <compare>
#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "base/block_key.h"
#include "base/result.h"
#include "ftl/format/page.h"
#include "io/task.h"

namespace tenure {

/// How far one metadata log has come. An older copy of the log compares lower.
struct LogProgress {
  uint64_t epoch = 0;
  uint64_t pages = 0;

  auto operator<=>(const LogProgress&) const = default;
};

/// What is known about a disk apart from its cache, for when the cache fails, goes missing or is
/// replaced by an older copy of itself.
struct LedgerEntry {
  CacheId cache{};            ///< The cache that last stood in front of the disk.
  bool may_be_dirty = false;  ///< That cache may hold data that the disk lacks.
  /// The disk took writes that the cache missed, so its clean blocks are void; and its dirty
  /// blocks too, unless `may_be_dirty`.
  bool missed_writes = false;

  // A record of version 1 has none of the following.
  std::optional<VolumeId> volume;  ///< Which of the cache's volumes the disk is.
  /// The highest epoch that a start has taken. It is stored before that start writes a log page.
  uint64_t epoch = 0;
  /// For each log of the cache, how far it must have come to hold all that clients were promised.
  std::vector<LogProgress> reached;

  /// For a cache of several shards, each one's own flags, in the order of `reached`. The flags
  /// above then say whether any may be dirty, and whether all missed writes.
  struct Shard {
    bool may_be_dirty = false;
    bool missed_writes = false;
    std::optional<VolumeId> volume;
    uint64_t epoch = 0;

    bool operator==(const Shard&) const = default;
  };
  std::vector<Shard> shards;

  /// Whether the disk has everything and has gone on without the cache.
  [[nodiscard]] bool is_released() const { return missed_writes && !may_be_dirty; }
  /// Whether it was released by a detach, and not by the cache's failure.
  [[nodiscard]] bool is_parted() const {
    return is_released() && !volume &&
           std::ranges::none_of(shards, [](const Shard& each) { return each.volume.has_value(); });
  }
  /// The entry once the operator has given the cache up. It has no epoch, so that it holds even if
  /// the cache has run since with another ledger, and no volume, so that any disk may follow.
  [[nodiscard]] LedgerEntry parted() const {
    return {.cache = cache, .missed_writes = true, .reached = reached};
  }
  bool operator==(const LedgerEntry&) const = default;
};

/// Durable entries by disk identity, kept on neither the cache nor its disks.
class Ledger {
 public:
  static constexpr size_t kMaxLogs = 64;

  virtual ~Ledger() = default;

  virtual Task<Result<std::optional<LedgerEntry>>> load(std::string disk_identity) = 0;
  /// Replaces the entry atomically, and durably before it returns. One call per disk at a time.
  virtual Task<Status> store(std::string disk_identity, LedgerEntry entry) = 0;
  /// Raises `reached[log]` of the entry that this process has stored, at a cost that a request can
  /// bear. The note outlasts the process at once, and a loss of power about a second later. It is
  /// lost if it cannot be written. One call per disk and log at a time; the identity must outlive
  /// it.
  virtual Task<> note(const std::string& disk_identity, size_t log, LogProgress progress) = 0;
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
  Task<> note(const std::string& disk_identity, size_t log, LogProgress progress) override {
    const auto entry = entries_.find(disk_identity);
    if (entry != entries_.end() && log < entry->second.reached.size()) {
      entry->second.reached[log] = progress;
    }
    co_return;
  }

 private:
  std::map<std::string, LedgerEntry> entries_;
};

/// A ledger with one text file for each disk; docs/internals/on-flash-format.md has the layout.
/// Only a disk's first store needs new space. A subclass supplies the files.
class FileLedger : public Ledger {
 public:
  /// Fails with EUCLEAN if the record is damaged.
  Task<Result<std::optional<LedgerEntry>>> load(std::string disk_identity) final;
  Task<Status> store(std::string disk_identity, LedgerEntry entry) final;
  Task<> note(const std::string& disk_identity, size_t log, LogProgress progress) final;

  static std::string file_name(const std::string& disk_identity);

 protected:
  /// All of a file, made durable first. Nothing if there is no such file.
  virtual Task<Result<std::optional<std::string>>> read_file(std::string name) = 0;
  /// Creates or replaces a file, atomically and durably.
  virtual Task<Status> create_file(std::string name, std::string text) = 0;
  /// Overwrites part of a file durably. A crash or a failure may leave anything in that part.
  virtual Task<Status> overwrite(std::string name, size_t offset, std::string text) = 0;
  /// Overwrites part of a file that this process has written, and flushes it later.
  virtual Task<> jot(const std::string& name, size_t offset, std::string_view text) = 0;
  /// How messages name the file.
  [[nodiscard]] virtual std::string describe(const std::string& name) const { return name; }

 private:
  struct Stored {
    std::string file;
    CacheId cache{};
  };

  std::map<std::string, Stored> stored_;
};

}  // namespace tenure
