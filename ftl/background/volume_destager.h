#pragma once

#include <optional>

#include "ftl/background/destage_batch.h"
#include "ftl/background/destage_planner.h"
#include "ftl/background/dirty_limit.h"
#include "ftl/common/context.h"
#include "ftl/disks/volume_table.h"
#include "ftl/ssd/containers.h"
#include "ftl/ssd/flash.h"
#include "ftl/ssd/journal.h"
#include "ftl/store/catalog.h"

namespace tenure {

/// Decides when the dirty blocks of one volume go to its disk, and holds its writers to the limits
/// on share and age. It waits for no other disk.
///
/// Near the limit on amount it writes a small part, and leaves the rest to absorb more writes.
/// Otherwise it works in passes. A pass takes the blocks that were dirty when it began, also if
/// they are overwritten again and again, and no others; so it ends under any load.
class VolumeDestager {
 public:
  VolumeDestager(Context& context, Flash& flash, Journal& journal, Containers& containers,
                 VolumeTable& volumes, Catalog& catalog, FlashReader& reader, Volume& volume);

  /// The blocks that may be dirty.
  [[nodiscard]] uint64_t limit() const;
  /// Whether one more block may turn dirty.
  [[nodiscard]] bool has_room(Instant now) const;
  /// Whether the last attempt wrote nothing, so that waiting for room would be in vain.
  [[nodiscard]] bool is_stalled() const { return stalled_; }
  void describe(VolumeTrouble& trouble) const;
  [[nodiscard]] Duration dirty_age() const;

  /// Has it look for work.
  void wake();
  /// Has it write this block soon, unless the disk is failing or too much has been asked for.
  void ask_for(BlockKey key);
  /// Since when blocks that were asked for have been waiting. `progress` is signalled at the end.
  [[nodiscard]] std::optional<Instant> asked_since() const { return asked_since_; }
  /// Runs a pass over all that is dirty now. It ends with ESHUTDOWN if the context stops, or if
  /// `gate` is closed.
  Task<WriteOutReport> destage_all(const Gate* gate = nullptr);

  /// Until the context stops, or close().
  Task<> run();
  /// Has run() and destage_all() look whether they are to end.
  void stop();
  /// Ends run(), and waits for the batch under way.
  Task<> close();

 private:
  [[nodiscard]] const DirtyBlocks& dirty() const { return catalog_.dirty_of(volume_.id()); }
  [[nodiscard]] bool is_running() const {
    return !context_.stopping && !closed_ && !volume_.is_absent();
  }
  [[nodiscard]] uint64_t limit_by_share() const;
  [[nodiscard]] uint64_t surplus() const;
  [[nodiscard]] Instant next_pass() const;
  [[nodiscard]] bool is_pass_due() const;
  [[nodiscard]] bool has_own_work() const;
  Task<> serve_requests();
  Task<> step();
  Task<> run_batch(DestagePlan& plan);
  Task<> end_pass();
  void forget_failures();

  Context& context_;
  Flash& flash_;
  Journal& journal_;
  VolumeTable& volumes_;
  Catalog& catalog_;
  Volume& volume_;
  DestagePlanner planner_;
  DestageBatch batch_;
  DirtyLimit by_age_;
  DestagePlan plan_;
  DestagePlan asked_;
  DestagePlan serving_;  // What was asked for before `asked_`.
  std::optional<Instant> asked_since_;
  uint64_t ceiling_ = 0;  // Writers may go this far even beyond the limit on age.
  bool running_ = false;
  bool closed_ = false;
  bool stalled_ = false;
  bool sleeps_untimed_ = false;  // Nothing was dirty, so run() set no deadline.
  bool pass_open_ = false;
  uint64_t passes_begun_ = 0;
  uint64_t passes_ended_ = 0;
  uint64_t passes_wanted_ = 0;
  uint64_t written_ = 0;
  Instant rest_until_;
  Instant retry_at_ = Instant::max();  // A pass is due then, for blocks that failed.
  Duration retry_pause_{0};
  std::optional<Instant> failing_since_;
  DestageFailures pass_;
  DestageFailures last_pass_;
  WaitQueue work_;
  WaitQueue ended_;  // A pass, or run().
};

}  // namespace tenure
