#pragma once

#include <optional>
#include <vector>

#include "ftl/background/destage_batch.h"
#include "ftl/common/context.h"
#include "ftl/disks/volume_table.h"
#include "ftl/ssd/containers.h"
#include "ftl/ssd/flash.h"
#include "ftl/ssd/journal.h"
#include "ftl/store/catalog.h"
#include "io/mutex.h"

namespace tenure {

/// Decides when dirty blocks go to their disks, and holds writers to the limits on share and age.
///
/// It works in passes. A pass takes the blocks that were dirty when it began, also if they are
/// overwritten again and again, and no others; so it ends under any load.
class Destager {
 public:
  Destager(Context& context, Flash& flash, Journal& journal, Containers& containers,
           VolumeTable& volumes, Catalog& catalog, DestageBatch& batch);

  /// The blocks that may be dirty.
  [[nodiscard]] uint64_t limit() const;
  /// Whether one more block may turn dirty.
  [[nodiscard]] bool has_room(Instant now) const;
  /// Whether the last attempt wrote nothing, so that waiting for room would be in vain.
  [[nodiscard]] bool is_stalled() const { return stalled_; }
  [[nodiscard]] Duration dirty_age() const;

  /// Has it look for work.
  void wake();
  /// For the collector: destages these blocks now, as far as it can.
  Task<> destage(std::vector<BlockKey>& keys);
  /// Runs a pass over all that is dirty now.
  Task<WriteOutReport> destage_all();
  /// Keeps batches from starting, and waits for the one under way.
  Task<Mutex::Guard> pause() { return mutex_.lock(); }

  Task<> run();
  void stop() {
    work_.notify_all();
    pass_ended_.notify_all();
  }

 private:
  [[nodiscard]] Instant oldest() const;
  [[nodiscard]] bool wants_to_work() const;
  Task<> step();
  Task<> gather();
  Task<> end_pass();

  Context& context_;
  Flash& flash_;
  Journal& journal_;
  Containers& containers_;
  VolumeTable& volumes_;
  Catalog& catalog_;
  DestageBatch& batch_;
  Mutex mutex_;
  std::vector<BlockKey> keys_;
  uint64_t cursor_ = 0;  // The slot where gathering goes on.
  double blocks_per_second_;
  bool stalled_ = false;
  bool sleeps_untimed_ = false;  // Nothing was dirty, so run() set no deadline.
  bool pass_open_ = false;
  uint64_t passes_begun_ = 0;
  uint64_t passes_ended_ = 0;
  uint64_t passes_wanted_ = 0;
  uint64_t written_ = 0;
  Instant rest_until_;
  std::optional<Instant> failing_since_;
  DestageOutcome pass_;
  DestageOutcome last_pass_;
  WaitQueue work_;
  WaitQueue pass_ended_;
};

}  // namespace tenure
