#pragma once

#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "config/settings.h"
#include "daemon/commands/command_line.h"
#include "daemon/host/state_directory.h"
#include "ftl/cache.h"

// What `flush` and `detach` share, which work through a daemon or on a stopped cache.

namespace tenure {

/// The settings that name either.
std::vector<std::string_view> daemon_or_device_keys();

/// Whether the command is meant for a daemon. If only a --config file says what to work on, that is
/// when one listens on its control socket. Throws UsageError if nothing is named, or both are.
bool meant_for_daemon(const Arguments& arguments, const Settings& settings);

/// The settings with the SSDs that `replace` has put in place of theirs.
Settings with_current_ssds(Settings settings);
/// Those settings with the disks that were attached while the cache ran, or only with that
/// volume's.
Settings with_attached_disks(Settings settings, const std::optional<std::string>& volume = {});

/// What opening a stopped cache may overrule; see CacheOptions.
struct Overrides {
  bool force = false;
  bool forget_missing = false;
};

/// The cache is readable, but will not take its disks as they are.
class CacheRefusal : public Failure {
 public:
  CacheRefusal(const Status& reason, CacheId refusing)
      : Failure(reason.message()), code(reason.code()), cache(refusing) {}

  int code;
  CacheId cache;
};

/// Opens the cache without serving it, calls `use`, and stops it. Gives the outcome of the stop,
/// and throws CacheRefusal or another Failure if it cannot be opened.
Status with_stopped_cache(const Settings& settings, Overrides overrides,
                          const std::function<void(Loop&, Cache&, const StateDirectory&)>& use);

}  // namespace tenure
