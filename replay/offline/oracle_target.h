#pragma once

#include <memory>

#include "io/device.h"
#include "io/loop.h"
#include "replay/live/target.h"
#include "replay/offline/oracle.h"
#include "replay/trace/trace.h"

namespace tenure {

/// The bytes of flash that `oracle` uses for a case: its cache and its over-provisioning.
Bytes oracle_flash_size(const SimCase& sim_case);

/// Throws UsageError for settings that `oracle` cannot follow on real devices.
void check_oracle_replay(const SimCase& settings);

/// `oracle` as a write-through cache on real devices. It must be sent exactly the trace's requests,
/// and serves them one at a time. It writes data alone, within the layout's data containers, and
/// leaves nothing that a later start could use. A cache size of 0 takes the most that fits. The
/// trace and the devices must outlive it. Throws UsageError.
std::unique_ptr<ReplayTarget> make_oracle_target(Loop& loop, const Trace& trace, SimCase settings,
                                                 const Layout& layout, Device& flash, Device& disk);

}  // namespace tenure
