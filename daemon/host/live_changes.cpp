#include "daemon/host/live_changes.h"

#include <fmt/format.h>

#include <algorithm>
#include <fstream>
#include <functional>
#include <nlohmann/json.hpp>

#include "base/log.h"
#include "daemon/host/known_disks.h"
#include "ftl/format/superblock.h"
#include "io/open_device.h"

namespace tenure {
namespace {

using Saved = nlohmann::ordered_json;

std::string changes_file(CacheId cache) { return "changes-" + to_string(cache); }

std::vector<std::string> in_normal_form(std::vector<std::string> paths) {
  for (std::string& path : paths) path = std::filesystem::absolute(path).lexically_normal();
  std::ranges::sort(paths);
  return paths;
}

std::string moves_file(const std::vector<std::string>& configured) {
  const std::string key = fmt::to_string(fmt::join(in_normal_form(configured), "\n"));
  return "ssds" + FileLedger::file_name(key).substr(std::string_view("disk").size());
}

/// Gives `use` the record, if there is one.
void read_changes(const StateDirectory& state, const std::string& name,
                  const std::function<void(const Saved&)>& use) {
  const std::filesystem::path path = state.path() / name;
  std::error_code ignored;
  if (!std::filesystem::exists(path, ignored)) return;
  try {
    std::ifstream file(path);
    use(Saved::parse(file));
  } catch (const std::exception&) {
    throw Failure(fmt::format(
        "the state file {} cannot be read: put the changes that were made to the running daemon "
        "into its configuration, and delete the file",
        path.string()));
  }
}

std::string record_text(const Saved& record) {
  return record.dump(2, ' ', false, Saved::error_handler_t::replace) + "\n";
}

struct Sighting {
  std::string identity;
  std::optional<CacheId> cache;
};

Sighting look_at(EventLoop& loop, const std::string& path) {
  try {
    const std::unique_ptr<Device> device =
        open_device(loop, path, {.access = DeviceAccess::kReadOnly});
    Result<Superblock> superblock = loop.run(read_superblock(*device));
    if (superblock.ok()) return {device->info().identity, superblock->id};
  } catch (const Failure& failure) {
    log_line(LogLevel::kDebug, failure.what());
  }
  return {};
}

bool is_at_its_location(EventLoop& loop, const Settings& settings, const LiveChanges::Disk& disk) {
  try {
    const std::unique_ptr<Device> device =
        open_disk(loop, settings, {disk.name, disk.location}, {.access = DeviceAccess::kReadOnly});
    if (device->info().identity == disk.identity) return true;
    log_warning("{} is no longer the disk that was attached as {}", disk.location, disk.name);
  } catch (const Failure& failure) {
    log_warning("the disk that was attached as {} is left out: {}", disk.name, failure.what());
  }
  return false;
}

}  // namespace

LiveChanges LiveChanges::load(const StateDirectory& state, CacheId cache) {
  LiveChanges changes;
  read_changes(state, changes_file(cache), [&](const Saved& record) {
    for (const Saved& disk : record.at("attached"))
      changes.attached.push_back({disk.at("name"), disk.at("backing"), disk.at("identity")});
    for (const Saved& value : record.at("settings"))
      changes.values[value.at("key")] = {value.at("configured"), value.at("live"),
                                         value.value("lapses", false)};
  });
  return changes;
}

Task<Status> LiveChanges::store(StateDirectory& state, CacheId cache) const {
  Saved record = {{"attached", Saved::array()}, {"settings", Saved::array()}};
  for (const Disk& disk : attached)
    record["attached"].push_back(
        {{"name", disk.name}, {"backing", disk.location}, {"identity", disk.identity}});
  for (const auto& [key, value] : values)
    record["settings"].push_back({{"key", key},
                                  {"configured", value.configured},
                                  {"live", value.live},
                                  {"lapses", value.lapses}});
  return state.put_file(changes_file(cache), *this == LiveChanges() ? "" : record_text(record));
}

SsdMoves SsdMoves::load(const StateDirectory& state, const std::vector<std::string>& configured) {
  SsdMoves moves;
  read_changes(state, moves_file(configured), [&](const Saved& record) {
    for (const Saved& ssd : record.at("ssds"))
      moves.ssds.push_back({ssd.at("path"), ssd.at("identity")});
    for (const Saved& id : record.at("caches"))
      moves.caches.push_back(CacheId{std::stoull(id.get<std::string>(), nullptr, 16)});
  });
  return moves;
}

std::vector<std::vector<std::string>> SsdMoves::leading_to(const StateDirectory& state,
                                                           CacheId cache,
                                                           const std::vector<std::string>& paths) {
  std::vector<std::vector<std::string>> lists;
  std::error_code none;
  for (const auto& entry : std::filesystem::directory_iterator(state.path(), none)) {
    const std::string name = entry.path().filename();
    if (!name.starts_with("ssds-") || entry.path().has_extension()) continue;
    try {
      std::vector<std::string> configured;
      read_changes(state, name,
                   [&](const Saved& record) { record.at("configured").get_to(configured); });
      const SsdMoves moves = load(state, configured);
      std::vector<std::string> targets;
      for (const Place& ssd : moves.ssds) targets.push_back(ssd.path);
      if (std::ranges::count(moves.caches, cache) > 0 &&
          in_normal_form(targets) == in_normal_form(paths))
        lists.push_back(configured);
    } catch (const Failure& failure) {
      log_warning("{}", failure.what());  // It may be another daemon's.
    }
  }
  return lists;
}

Task<Status> SsdMoves::store(StateDirectory& state,
                             const std::vector<std::string>& configured) const {
  Saved record = {{"configured", in_normal_form(configured)},
                  {"ssds", Saved::array()},
                  {"caches", Saved::array()}};
  std::vector<std::string> paths;
  for (const Place& ssd : ssds) {
    paths.push_back(std::filesystem::absolute(ssd.path));
    record["ssds"].push_back({{"path", paths.back()}, {"identity", ssd.identity}});
  }
  for (const CacheId id : caches) record["caches"].push_back(to_string(id));
  const bool is_needed = in_normal_form(paths) != in_normal_form(configured);
  return state.put_file(moves_file(configured), is_needed ? record_text(record) : "");
}

std::vector<std::string> follow_replacements(EventLoop& loop, const StateDirectory& state,
                                             const std::vector<std::string>& configured) {
  const SsdMoves moves = SsdMoves::load(state, configured);
  if (moves.ssds.empty()) return configured;
  std::map<std::string, std::string> by_identity;
  for (const std::string& path : configured) {
    const Sighting seen = look_at(loop, path);
    if (!seen.cache) continue;
    by_identity[seen.identity] = path;
    if (std::ranges::count(moves.caches, *seen.cache) > 0) continue;
    log_warning("{} was formatted after 'tenure replace' had moved the cache, so it is used again",
                path);
    return configured;
  }
  // After a reboot, a new SSD may have the name that the old one had.
  std::vector<std::string> paths;
  for (const SsdMoves::Place& ssd : moves.ssds)
    paths.push_back(by_identity.contains(ssd.identity) ? by_identity[ssd.identity] : ssd.path);
  log_warning("using {} in place of {}, after 'tenure replace'; put that into the configuration",
              fmt::join(paths, ", "), fmt::join(configured, ", "));
  return paths;
}

std::vector<BackingSetting> find_attached_disks(EventLoop& loop, StateDirectory& state,
                                                const Settings& settings) {
  std::optional<CacheId> cache;
  for (const std::string& path : settings.caches) {
    if (!cache) cache = look_at(loop, path).cache;
  }
  std::vector<BackingSetting> found;
  if (!cache) return found;
  const LiveChanges changes = LiveChanges::load(state, *cache);
  for (const LiveChanges::Disk& disk : changes.attached) {
    const auto is_it = [&](const BackingSetting& each) {
      return each.name == disk.name || same_device(each.location, disk.location);
    };
    if (std::ranges::any_of(settings.backings, is_it)) continue;
    Result<std::optional<LedgerEntry>> entry = loop.run(state.load(disk.identity));
    if (!entry.ok() || !*entry || (*entry)->is_parted()) continue;
    if (is_at_its_location(loop, settings, disk)) found.push_back({disk.name, disk.location});
  }
  return found;
}

}  // namespace tenure
