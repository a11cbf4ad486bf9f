#include <fmt/format.h>

#include <algorithm>
#include <set>

#include "base/log.h"
#include "base/text.h"
#include "daemon/commands/commands.h"
#include "daemon/commands/running_caches.h"
#include "daemon/commands/settings_flags.h"
#include "daemon/commands/table.h"
#include "daemon/host/known_disks.h"
#include "daemon/host/run_directory.h"
#include "daemon/host/state_directory.h"

namespace tenure {
namespace {

using Listing = nlohmann::ordered_json;

Listing pick_fields(const Listing& from, std::initializer_list<const char*> names) {
  Listing picked;
  for (const char* name : names) picked[name] = from.value(name, Listing());
  return picked;
}

Listing describe_running(const Listing& status) {
  Listing cache = pick_fields(status, {"cache_id", "state", "problems", "pid", "control", "mode",
                                       "cache_bytes", "cached_bytes", "dirty_bytes"});
  cache["ssds"] = Listing::array();
  cache["volumes"] = Listing::array();
  for (const Listing& ssd : status.at("ssds")) cache["ssds"].push_back(ssd.at("path"));
  for (const Listing& volume : status.at("volumes")) {
    cache["volumes"].push_back(
        pick_fields(volume, {"name", "state", "backing", "identity", "block_device", "size_bytes",
                             "cached_bytes", "dirty_bytes"}));
  }
  return cache;
}

/// Disks that belong to a cache, by the state directory, and that no daemon serves.
Listing list_waiting_disks(const Settings& settings, const Listing& caches) {
  std::set<std::string> served;
  for (const Listing& cache : caches) {
    for (const Listing& volume : cache.at("volumes"))
      served.insert(volume.at("identity").get<std::string>());
  }
  const std::unique_ptr<EventLoop> loop = EventLoop::create(EventLoop::Backend::kEpoll);
  StateDirectory state(*loop, settings.state_dir, StateDirectory::Use::kOnlyRead);
  Listing disks = Listing::array();
  for (const std::string& identity : recorded_identities(state.path())) {
    if (served.contains(identity)) continue;
    Result<std::optional<LedgerEntry>> loaded = loop->run(state.load(identity));
    if (!loaded.ok()) log_warning("{}", loaded.status().message());
    const std::optional<LedgerEntry> entry = loaded.ok() ? *loaded : std::nullopt;
    if (!entry || entry->is_parted()) continue;
    disks.push_back({{"identity", identity},
                     {"cache_id", to_string(entry->cache)},
                     {"may_be_dirty", entry->may_be_dirty}});
  }
  return disks;
}

void print_listing(const Listing& listing) {
  const auto size = [](const Listing& of, const char* name) {
    return format_bytes({of.at(name).get<uint64_t>()});
  };
  Table caches({"CACHE", "STATE", "MODE", "SIZE", "CACHED", "DIRTY", "SSD", "CONTROL"});
  Table volumes({"VOLUME", "STATE", "CACHE", "SIZE", "CACHED", "DIRTY", "DISK", "DEVICE"});
  for (const Listing& cache : listing.at("caches")) {
    caches.add({cache.at("cache_id"), cache.at("state"), cache.at("mode"),
                size(cache, "cache_bytes"), size(cache, "cached_bytes"), size(cache, "dirty_bytes"),
                fmt::to_string(fmt::join(cache.at("ssds").get<std::vector<std::string>>(), ",")),
                cache.at("control")});
    for (const Listing& volume : cache.at("volumes")) {
      const Listing& device = volume.at("block_device");
      volumes.add({volume.at("name"), volume.at("state"), cache.at("cache_id"),
                   size(volume, "size_bytes"), size(volume, "cached_bytes"),
                   size(volume, "dirty_bytes"), volume.at("backing"),
                   device.is_null() ? "-" : device.get<std::string>()});
    }
  }
  const Listing& silent = listing.at("silent_sockets");
  if (!listing.at("caches").empty()) {
    fmt::print("{}\n{}{}", caches.text(), volumes.text(), silent.empty() ? "" : "\n");
  } else if (silent.empty()) {
    fmt::print("No cache is running.\n");
  }
  for (const Listing& socket : silent) {
    fmt::print("A daemon runs at {}, but does not say what it serves: leave its disks alone.\n",
               socket.get<std::string>());
  }
  Table waiting(
      {silent.empty() ? "DISK NOT SERVED" : "DISK PERHAPS SERVED", "CACHE", "DIRTY DATA"});
  for (const Listing& disk : listing.at("unserved_disks")) {
    waiting.add({disk.at("identity"), disk.at("cache_id"),
                 disk.at("may_be_dirty") ? "may be on the cache" : "none"});
  }
  if (!listing.at("unserved_disks").empty()) fmt::print("\n{}", waiting.text());
}

int run_list(const Arguments& arguments) {
  Listing caches = Listing::array();
  Listing silent = Listing::array();
  for (const std::string& socket : daemon_sockets()) {
    try {
      caches.push_back(describe_running(status_of(socket)));
    } catch (const Failure& failure) {
      log_warning("{}: {}", socket, failure.what());
      silent.push_back(socket);
    }
  }
  const Listing listing = {
      {"caches", caches},
      {"unserved_disks", list_waiting_disks(read_settings(arguments, {"state-dir"}), caches)},
      {"silent_sockets", silent}};
  if (arguments.has("--json")) {
    fmt::print("{}\n", listing.dump(2, ' ', false, Listing::error_handler_t::replace));
  } else {
    print_listing(listing);
  }
  return kExitSuccess;
}

}  // namespace

Command list_command() {
  return {"list", "Show every running cache and volume, and the disks that wait for theirs",
          settings_flags({"state-dir"}, {json_flag()}),
          "It shows the daemons of the user who runs it.\n\nExample:\n  tenure list", run_list};
}

}  // namespace tenure
