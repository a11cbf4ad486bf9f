#pragma once

#include <filesystem>
#include <optional>
#include <string>

#include "config/settings.h"
#include "ftl/members.h"

namespace tenure {

/// The resident memory of a daemon whose cache is full, with its ublk volumes and one NBD
/// connection.
Bytes daemon_memory_needed(const CachePlan& plan, const Settings& settings);

/// As set, or else one for each shard, up to the cores.
unsigned daemon_threads(const CachePlan& plan, const Settings& settings);

struct MemoryHeadroom {
  Bytes bytes;
  std::string source;  ///< What sets the limit, for use after "but".
};

/// The least that the host, the process's cgroups and its resource limits leave it, if any of them
/// can be read. `root` is where /proc and /sys are.
std::optional<MemoryHeadroom> memory_headroom(const std::filesystem::path& root = "/");

/// Throws Failure, with both figures and then `fix`, if `needed` cannot be had.
void require_memory(Bytes needed, const std::string& fix);

}  // namespace tenure
