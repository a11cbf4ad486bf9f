#pragma once

#include <array>

#include "ftl/background/collector.h"
#include "ftl/background/destager.h"
#include "ftl/common/context.h"
#include "ftl/disks/volume_table.h"
#include "ftl/ssd/flash.h"
#include "ftl/ssd/journal.h"
#include "ftl/store/appender.h"
#include "ftl/store/pinned_ranges.h"

namespace tenure {

/// Does what falls due with time: writes lingering buffers, commits the log, clears write-intent
/// marks, and lets the policy expire containers. It sleeps longer while there is nothing to do.
class Housekeeper {
 public:
  Housekeeper(Context& context, Flash& flash, Journal& journal, VolumeTable& volumes,
              Appender& appender, PinnedRanges& pinned, Destager& destager, Collector& collector);

  /// Until the context stops and its doze is woken.
  Task<> run();

 private:
  /// Of one volume's write-intent marks. Each waits for its own disk only.
  struct Sweep {
    Instant last_thorough;
    bool running = false;
  };

  [[nodiscard]] Duration patience() const;
  [[nodiscard]] bool has_chores() const;
  void tend_log(Instant now);
  Task<> clear_intents(Volume& volume, bool urgent);

  Context& context_;
  Flash& flash_;
  Journal& journal_;
  VolumeTable& volumes_;
  Appender& appender_;
  PinnedRanges& pinned_;
  Destager& destager_;
  Collector& collector_;
  LogPosition last_log_end_{};
  Instant log_quiet_since_;
  std::array<Sweep, kMaxVolumes> sweeps_{};
};

}  // namespace tenure
