#include "tests/ftl/simulator/sim_ledger.h"

#include <cerrno>
#include <chrono>

#include "base/units.h"

namespace tenure::testing {

Task<> SimLedger::pause() { co_await loop_.sleep(Duration(random_.below(300'000))); }

void SimLedger::flush(File& file) const {
  if (skips_flushes) return;
  file.durable = file.now;
  file.jotted.reset();
}

// Small pieces, so that a record comes out as a mixture although it would fit in one sector.
void SimLedger::tear(File& file) {
  constexpr size_t kPiece = 64;
  for (size_t at = 0; at < file.now.size() && file.now != file.durable; at += kPiece) {
    if (random_.chance(0.5)) file.now.replace(at, kPiece, file.durable, at, kPiece);
  }
  file.durable = file.now;
  file.jotted.reset();
}

bool SimLedger::lose_power() {
  bool lost_note = false;
  for (auto& [name, file] : files_) {
    if (file.jotted && loop_.now() - *file.jotted > std::chrono::seconds(1)) flush(file);
    lost_note |= file.jotted.has_value();
    if (skips_flushes) file.now = file.durable;
    tear(file);
  }
  return lost_note;
}

Task<Result<std::optional<std::string>>> SimLedger::read_file(std::string name) {
  const auto file = files_.find(name);
  if (file == files_.end()) co_return std::optional<std::string>();
  flush(file->second);
  co_return std::optional(file->second.now);
}

Task<Status> SimLedger::create_file(std::string name, std::string text) {
  co_await pause();
  if (is_full) co_return Status(ENOSPC, "the state directory is full");
  const bool fails = random_.chance(failure_chance);
  if (!fails || random_.chance(0.5)) files_[name] = {text, text};
  co_await pause();
  co_return fails ? Status(EIO, "the ledger failed") : Status();
}

Task<Status> SimLedger::overwrite(std::string name, size_t offset, std::string text) {
  if (is_full && overwrites_need_space) co_return Status(ENOSPC, "the state directory is full");
  co_await pause();
  File& file = files_.at(name);
  file.now.replace(offset, text.size(), text);
  co_await pause();
  if (random_.chance(failure_chance / 2)) {
    const std::string notes = file.now.substr(file.now.size() - kBlockSize);
    tear(file);
    file.now.replace(file.now.size() - kBlockSize, kBlockSize, notes);
    flush(file);
    co_return Status(EIO, "the ledger failed");
  }
  flush(file);
  co_return Status();
}

Task<> SimLedger::jot(const std::string& name, size_t offset, std::string_view text) {
  co_await pause();
  const auto file = files_.find(name);
  if (file == files_.end() || drops_notes) co_return;
  file->second.now.replace(offset, text.size(), text);
  file->second.jotted = file->second.jotted.value_or(loop_.now());
}

}  // namespace tenure::testing
