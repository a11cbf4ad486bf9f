#pragma once

#include <cstdint>

#include "base/result.h"
#include "ftl/common/context.h"
#include "ftl/disks/volume_table.h"
#include "ftl/ssd/containers.h"
#include "ftl/ssd/flash.h"
#include "ftl/ssd/journal.h"
#include "ftl/store/catalog.h"
#include "io/task.h"

namespace tenure {

/// Records the whole state in the log again, a little with each commit, so that older pages can
/// go. It fills the space that a commit's last page has left, which costs no flash write, and
/// takes pages of its own only to finish within Layout::checkpoint_period().
class Checkpointer {
 public:
  Checkpointer(Context& context, Flash& flash, Journal& journal, Containers& containers,
               VolumeTable& volumes, Catalog& catalog)
      : context_(context),
        flash_(flash),
        journal_(journal),
        containers_(containers),
        volumes_(volumes),
        catalog_(catalog) {}

  /// Called just before each commit.
  void advance();

  /// Completes a new checkpoint now, so that recovery needs no page written so far.
  Task<Status> rewrite_everything();

 private:
  [[nodiscard]] uint64_t steps_behind() const;
  /// A step records the volumes or one slot, or passes over a container. This takes from 1 to
  /// `most` of them, and returns how many.
  uint64_t step(uint64_t most);

  Context& context_;
  Flash& flash_;
  Journal& journal_;
  Containers& containers_;
  VolumeTable& volumes_;
  Catalog& catalog_;
};

}  // namespace tenure
