#pragma once

#include <filesystem>
#include <map>
#include <memory>
#include <string>

#include "ftl/common/ledger.h"
#include "io/event_loop.h"
#include "io/stall_watch.h"

namespace tenure {

/// The files of the ledger, in a folder. Their I/O runs off the loop's thread. Several daemons may
/// share a folder, since each disk is open in only one.
class StateDirectory : public FileLedger {
 public:
  enum class Use : uint8_t { kWrite, kOnlyRead };

  /// If `path` is empty, the folder is $STATE_DIRECTORY, else /var/lib/tenure for root, else tenure
  /// in the XDG state folder. For writing it is created, and Failure is thrown if that cannot be.
  StateDirectory(EventLoop& loop, const std::filesystem::path& path, Use use = Use::kWrite);
  ~StateDirectory() override;

  /// The folder that the constructor takes for `path`.
  static std::filesystem::path locate(const std::filesystem::path& path);
  /// Atomically and durably. It blocks.
  static Status replace_file(const std::filesystem::path& file, std::string_view text);

  [[nodiscard]] const std::filesystem::path& path() const { return path_; }
  /// Whether a reboot would empty it.
  [[nodiscard]] bool is_volatile() const;
  [[nodiscard]] StallWatch& watch() { return watch_; }

  /// Replaces a file that is no part of the ledger, atomically and durably. No text removes it.
  Task<Status> put_file(std::string name, std::string text);

 private:
  struct OpenRecord;

  Task<Result<std::optional<std::string>>> read_file(std::string name) override;
  Task<Status> create_file(std::string name, std::string text) override;
  Task<Status> overwrite(std::string name, size_t offset, std::string text) override;
  Task<> jot(const std::string& name, size_t offset, std::string_view text) override;
  [[nodiscard]] std::string describe(const std::string& name) const override;

  Task<> open_for_notes(std::string name);

  EventLoop& loop_;
  StallWatch watch_;
  std::filesystem::path path_;
  std::map<std::string, std::shared_ptr<OpenRecord>> open_;
};

}  // namespace tenure
