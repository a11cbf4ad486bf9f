#pragma once

#include <vector>

#include "ftl/disks/binding.h"
#include "ftl/engine/engine.h"

namespace tenure {

/// Readies a newly made engine: drops what cannot be trusted, and binds the disks, which it does
/// not write. A crash at any point leaves what the next start needs to do the same. If it fails, no
/// task is left running.
Task<Status> start_engine(Engine& engine, const LogImage& image, std::vector<Binding> bindings);
/// After that, one of these: starts the background work, or ends as a crash would.
void run_engine(Engine& engine);
Task<> abandon_engine(Engine& engine);

/// Takes on a new disk in a running engine, under an id that the engine has never used. After a
/// failure the volume may be there, and must then be detached.
Task<Status> add_volume(Engine& engine, const Binding& binding);

/// Ends all work, and flushes the disks. No task is left running.
Task<Status> quiesce_engine(Engine& engine);
/// Then samples the disks, which nobody may be writing, and marks the log as cleanly stopped.
Task<Status> close_engine(Engine& engine);

}  // namespace tenure
