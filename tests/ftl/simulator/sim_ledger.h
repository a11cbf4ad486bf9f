#pragma once

#include <map>
#include <optional>
#include <string>

#include "base/random.h"
#include "ftl/common/ledger.h"
#include "io/loop.h"

namespace tenure::testing {

/// The real state records, in simulated files that take time, fail, fill up, and tear.
class SimLedger final : public FileLedger {
 public:
  SimLedger(Loop& loop, Random& random) : loop_(loop), random_(random) {}

  /// Each unflushed sector keeps its old or its new contents. Returns whether a note was lost.
  bool lose_power();
  /// As if the directory was deleted.
  void clear() { files_.clear(); }

  double failure_chance = 0;
  bool is_full = false;  ///< No file can be created.

  // Planted bugs.
  bool drops_notes = false;
  bool skips_flushes = false;
  bool overwrites_need_space = false;

 private:
  struct File {
    std::string now;
    std::string durable;
    std::optional<Instant> jotted;  // The oldest note that is not durable.
  };

  Task<Result<std::optional<std::string>>> read_file(std::string name) override;
  Task<Status> create_file(std::string name, std::string text) override;
  Task<Status> overwrite(std::string name, size_t offset, std::string text) override;
  Task<> jot(const std::string& name, size_t offset, std::string_view text) override;

  Task<> pause();
  void flush(File& file) const;
  void tear(File& file);

  Loop& loop_;
  Random& random_;
  std::map<std::string, File> files_;
};

}  // namespace tenure::testing
