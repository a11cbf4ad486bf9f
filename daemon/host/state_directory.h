#pragma once

#include <filesystem>
#include <string>

#include "ftl/common/ledger.h"
#include "io/event_loop.h"

namespace tenure {

/// A ledger with one small file for each disk. Its file I/O runs off the loop's thread. Several
/// daemons may share a directory, since each disk is open in only one.
class StateDirectory : public Ledger {
 public:
  /// Creates the directory or, if `path` is empty, the default one: $STATE_DIRECTORY, else
  /// /var/lib/tenure for root, else tenure in the XDG state folder. Throws Failure unless it can be
  /// written.
  StateDirectory(EventLoop& loop, const std::filesystem::path& path);

  [[nodiscard]] const std::filesystem::path& path() const { return path_; }
  /// Whether a reboot would empty it.
  [[nodiscard]] bool is_volatile() const;

  Task<Result<std::optional<LedgerEntry>>> load(std::string disk_identity) override;
  Task<Status> store(std::string disk_identity, LedgerEntry entry) override;

 private:
  [[nodiscard]] std::filesystem::path file_of(const std::string& disk_identity) const;

  EventLoop& loop_;
  std::filesystem::path path_;
};

}  // namespace tenure
