#pragma once

#include <vector>

#include "ftl/disks/binding.h"
#include "ftl/engine/engine.h"

namespace tenure {

/// Takes a newly made engine into service: drops what cannot be trusted, binds the disks, and
/// starts the background work. A crash at any point leaves what the next start needs to do the
/// same. If it fails, no task is left running.
Task<Status> start_engine(Engine& engine, const LogImage& image, std::vector<Binding> bindings);

/// Takes on a new disk in a running engine, under an id that the engine has never used. After a
/// failure the volume may be there, and must then be detached.
Task<Status> add_volume(Engine& engine, const Binding& binding);

/// Ends all work, and flushes the disks. No task is left running.
Task<Status> quiesce_engine(Engine& engine);
/// Then samples the disks, which nobody may be writing, and marks the log as cleanly stopped.
Task<Status> close_engine(Engine& engine);

}  // namespace tenure
