#pragma once

#include <string>

#include "ftl/common/context.h"
#include "ftl/ssd/journal.h"

namespace tenure {

/// Tells the ledger how far the log has come whenever one disk's data comes to depend on that, so
/// that an earlier copy of the cache is known for what it is.
class ProgressNotes {
 public:
  /// `disk_identity` must outlive it.
  ProgressNotes(Context& context, Journal& journal, const std::string& disk_identity)
      : context_(context), journal_(journal), identity_(disk_identity), noted_one_(context.loop) {}

  [[nodiscard]] bool covers(LogPosition position) const { return position <= noted_; }
  /// Notes a durable position. A ledger that hangs holds callers up only once, and briefly.
  Task<> note(LogPosition position);

 private:
  Task<> write_notes();

  Context& context_;
  Journal& journal_;
  const std::string& identity_;
  LogPosition wanted_{};
  LogPosition noted_{};
  bool writing_ = false;
  Instant write_begun_;
  WaitQueue noted_one_;
};

}  // namespace tenure
