#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>

#include "ftl/common/ledger.h"
#include "io/custody.h"
#include "io/event_loop.h"

namespace tenure {

/// A host's ledger, which also tells each disk that other hosts can reach what its entry says. A
/// store succeeds only once both have it. So no block is dirty before the disk says that it may be.
class CustodyLedger final : public Ledger {
 public:
  /// Gives null for a disk that has no custody, or that the cache goes on without.
  using Finder = std::function<std::shared_ptr<Custody>(const std::string& disk_identity)>;

  CustodyLedger(EventLoop& loop, Ledger& records, Finder find)
      : loop_(loop), records_(records), find_(std::move(find)) {}

  Task<Result<std::optional<LedgerEntry>>> load(std::string disk_identity) override {
    return records_.load(std::move(disk_identity));
  }
  Task<Status> store(std::string disk_identity, LedgerEntry entry) override;
  Task<> note(const std::string& disk_identity, size_t log, LogProgress progress) override {
    return records_.note(disk_identity, log, progress);
  }

 private:
  EventLoop& loop_;
  Ledger& records_;
  Finder find_;
};

}  // namespace tenure
