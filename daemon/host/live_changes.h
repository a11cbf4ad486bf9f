#pragma once

#include <map>
#include <string>
#include <vector>

#include "config/settings.h"
#include "daemon/host/state_directory.h"

// What was changed in a running daemon, kept in the state directory until the configuration has
// caught up. Loading blocks, and throws Failure for a file that is damaged.

namespace tenure {

/// The changes to one cache's volumes and settings.
struct LiveChanges {
  struct Disk {
    std::string name;
    std::string location;
    std::string identity;

    bool operator==(const Disk&) const = default;
  };
  /// It holds only for as long as the configuration says `configured`.
  struct Value {
    std::string configured;
    std::string live;
    bool lapses = false;  ///< The next start only logs that it is undone.

    bool operator==(const Value&) const = default;
  };

  static LiveChanges load(const StateDirectory& state, CacheId cache);
  /// A record without changes is removed.
  Task<Status> store(StateDirectory& state, CacheId cache) const;
  bool operator==(const LiveChanges&) const = default;

  std::vector<Disk> attached;
  std::map<std::string, Value> values;  ///< By the keys of config/live_settings.h.
};

/// The SSDs that have taken the place of those in one configuration. It is found by their paths,
/// since the old SSDs may be gone.
struct SsdMoves {
  struct Place {
    std::string path;
    std::string identity;  ///< Empty for an SSD that is missing.
  };

  static SsdMoves load(const StateDirectory& state, const std::vector<std::string>& configured);
  /// The configured lists whose records lead to this cache on these SSDs.
  static std::vector<std::vector<std::string>> leading_to(const StateDirectory& state,
                                                          CacheId cache,
                                                          const std::vector<std::string>& paths);
  /// A record that leads to the configured SSDs is removed.
  Task<Status> store(StateDirectory& state, const std::vector<std::string>& configured) const;

  std::vector<Place> ssds;
  std::vector<CacheId> caches;  ///< All that the configured and the later SSDs have held.
};

/// The SSDs to open in place of the configured ones. Not for use inside a coroutine.
std::vector<std::string> follow_replacements(EventLoop& loop, const StateDirectory& state,
                                             const std::vector<std::string>& configured);

/// The disks that were attached to the cache on `settings.caches` while it ran, and that `settings`
/// lack. One that is gone, or has been detached since, is left out. Not for use inside a coroutine.
std::vector<BackingSetting> find_attached_disks(EventLoop& loop, StateDirectory& state,
                                                const Settings& settings);

}  // namespace tenure
