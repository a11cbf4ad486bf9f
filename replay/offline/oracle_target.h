#pragma once

#include <memory>

#include "io/device.h"
#include "io/loop.h"
#include "replay/live/target.h"
#include "replay/trace/trace.h"

namespace tenure {

/// The bytes of flash that `oracle` uses for a case: its cache and its over-provisioning.
Bytes oracle_flash_size(const SimCase& sim_case);

/// `oracle` as a write-through cache on real devices. It must be sent exactly the trace's requests,
/// and serves them one at a time. It writes data alone, within `area` of the flash, and leaves
/// nothing that a later start could use. The arguments must outlive it.
///
/// Throws UsageError for settings that it cannot follow.
std::unique_ptr<ReplayTarget> make_oracle_target(Loop& loop, const Trace& trace,
                                                 const SimCase& sim_case, Device& flash,
                                                 Extent area, Device& disk);

}  // namespace tenure
