#include "daemon/host/known_disks.h"

#include <fmt/core.h>

#include <algorithm>
#include <fstream>

#include "base/checksum.h"
#include "base/log.h"
#include "io/identity.h"

namespace tenure {
namespace {

/// A file's lines of a key and a value. The first of a key counts.
using DiskNote = std::map<std::string, std::string>;

DiskNote read_note(const std::filesystem::path& path) {
  DiskNote note;
  std::ifstream file(path);
  for (std::string line; std::getline(file, line);) {
    const size_t space = line.find(' ');
    if (space != std::string::npos) note.try_emplace(line.substr(0, space), line.substr(space + 1));
  }
  return note;
}

std::vector<DiskNote> read_notes(const std::filesystem::path& folder, std::string_view prefix) {
  std::vector<DiskNote> notes;
  std::error_code none;
  for (const auto& entry : std::filesystem::directory_iterator(folder, none)) {
    if (entry.path().filename().string().starts_with(prefix) && !entry.path().has_extension())
      notes.push_back(read_note(entry.path()));
  }
  return notes;
}

std::filesystem::path note_path(const std::filesystem::path& folder, const std::string& identity) {
  return folder / ("served-" + FileLedger::file_name(identity));
}

bool has_record(const std::filesystem::path& folder, const std::string& identity) {
  std::error_code none;
  return std::filesystem::exists(folder / FileLedger::file_name(identity), none);
}

/// A hash, since a location may have any length and any characters.
std::string location_mark(const std::string& location) {
  std::error_code none;
  const std::string full =
      is_remote(location) ? location
                          : std::filesystem::absolute(location, none).lexically_normal().string();
  return fmt::format("{:016x}", text_hash(full, full.size()));
}

std::string identity_by_address(const DeviceInfo& disk) {
  return bounded_identity(fmt::format("{} at {}", disk.identity, disk.address));
}

// A disk keeps the identity that it was first served under, since its records and its ublk device
// go by that. One of release 0.1 may fit several disks, until a note says whose it is.
std::string identity_on_record(const std::filesystem::path& folder, const DeviceInfo& disk) {
  for (DiskNote& note : read_notes(folder, "served-")) {
    if (note["device"] == disk.own_identity && !note["disk"].empty()) return note["disk"];
  }
  const bool is_unclaimed = has_record(folder, disk.released_identity) &&
                            read_note(note_path(folder, disk.released_identity)).empty();
  return is_unclaimed && !has_record(folder, disk.own_identity) ? disk.released_identity
                                                                : disk.own_identity;
}

void choose_sector_size(const Settings& settings, const std::string& volume,
                        const std::filesystem::path& folder, DeviceInfo& disk) {
  Geometry& geometry = disk.geometry;
  const std::string noted = read_note(note_path(folder, disk.identity))["sector-size"];
  if (const auto asked = settings.sector_sizes.find(volume); asked != settings.sector_sizes.end()) {
    geometry.sector = asked->second.value_or(geometry.sector);
    geometry.overrides_cache = true;
  } else if (!noted.empty()) {
    geometry.sector = noted == "4096" ? 4_KiB : 512_B;
    // A copy has the contents of the volume's disk, whatever it held before.
    geometry.overrides_cache = std::ranges::count(settings.replace, volume) == 0;
  } else if (has_record(folder, disk.identity)) {
    geometry.sector = 512_B;  // Release 0.1 wrote no notes, and had no other size.
  }
}

}  // namespace

void recognise_disk(const Settings& settings, const std::string& volume, DeviceInfo& disk) {
  const std::filesystem::path folder = StateDirectory::locate(settings.state_dir);
  if (std::ranges::count(settings.by_address, volume) > 0 && !disk.address.empty()) {
    disk.own_identity = identity_by_address(disk);
    disk.identity = disk.own_identity;
    disk.identity_is_hint = true;
  } else if (disk.own_identity != disk.released_identity) {
    disk.identity = identity_on_record(folder, disk);
    disk.identity_is_hint |= disk.identity != disk.own_identity;
  }
  choose_sector_size(settings, volume, folder, disk);
}

std::unique_ptr<Device> open_disk(EventLoop& loop, const Settings& settings,
                                  const BackingSetting& backing, OpenOptions options) {
  options.may_rewrite_neighbours = true;
  options.adjust = [&](DeviceInfo& disk) { recognise_disk(settings, backing.name, disk); };
  return open_device(loop, backing.location, options);
}

void remember_disks(const std::filesystem::path& state_dir, const std::vector<Backing>& disks,
                    const std::vector<VolumeStats>& volumes) {
  for (const VolumeStats& volume : volumes) {
    const auto backing = std::ranges::find(
        disks, volume.identity, [](const Backing& each) { return each.device->info().identity; });
    if (backing == disks.end()) continue;
    const DeviceInfo& disk = backing->device->info();
    if (volume.geometry.sector < disk.sector_size && !disk.geometry.overrides_cache &&
        !disk.own_identity.empty()) {
      log_info(
          "volume {0} keeps its 512-byte sectors, as what is on it may depend on them; "
          "--sector-size {0}=disk gives it those of {1}",
          volume.name, disk.name);
    }
    DiskNote note = {{"disk", disk.identity},
                     {"location", location_mark(disk.name)},
                     {"sector-size", std::to_string(volume.geometry.sector.count)}};
    if (!disk.own_identity.empty()) note["device"] = disk.own_identity;
    const std::filesystem::path path = note_path(state_dir, disk.identity);
    if (read_note(path) == note) continue;
    std::string text;
    for (const auto& [key, value] : note) text += fmt::format("{} {}\n", key, value);
    if (const Status status = StateDirectory::replace_file(path, text); !status.ok())
      log_warning("{}; another cache could give {} another sector size", status.message(),
                  volume.name);
  }
}

std::vector<std::string> possible_identities(const std::filesystem::path& state_dir,
                                             const DeviceInfo& device) {
  // A partition's identity is its disk's, then '@' and its start.
  DeviceInfo whole = device;
  for (std::string* identity : {&whole.identity, &whole.own_identity, &whole.released_identity})
    identity->resize(std::min(identity->size(), identity->rfind('@')));
  std::vector<std::string> identities;
  for (const DeviceInfo& each : {device, whole}) {
    identities.push_back(each.own_identity == each.released_identity
                             ? each.identity
                             : identity_on_record(state_dir, each));
    identities.push_back(identity_by_address(each));
  }
  return identities;
}

std::vector<std::string> recorded_identities(const std::filesystem::path& state_dir) {
  std::vector<std::string> identities;
  for (DiskNote& record : read_notes(state_dir, "disk-")) {
    if (!record["disk"].empty()) identities.push_back(record["disk"]);
  }
  std::ranges::sort(identities);
  return identities;
}

Task<std::map<std::string, LedgerEntry>> disks_on_record(EventLoop& loop, StateDirectory& state,
                                                         CacheId cache) {
  auto list = [&] { return recorded_identities(state.path()); };
  const std::vector<std::string> identities = co_await loop.run_blocking(list);
  std::map<std::string, LedgerEntry> disks;
  for (const std::string& identity : identities) {
    Result<std::optional<LedgerEntry>> entry = co_await state.load(identity);
    if (entry.ok() && *entry && (*entry)->cache == cache && !(*entry)->is_parted())
      disks[identity] = **entry;
  }
  co_return disks;
}

std::vector<std::string> identities_served_from(const std::filesystem::path& state_dir,
                                                const std::string& location) {
  std::vector<std::string> identities;
  for (DiskNote& note : read_notes(state_dir, "served-")) {
    if (note["location"] == location_mark(location)) identities.push_back(note["disk"]);
  }
  return identities;
}

void check_volume_names(const Settings& settings) {
  const auto check = [&](std::string_view flag, const std::string& name) {
    if (std::ranges::count(settings.backings, name, &BackingSetting::name) > 0) return;
    throw UsageError(fmt::format(
        "--{0}: no volume is named '{1}'; give its disk as --backing {1}=PATH", flag, name));
  };
  for (const std::string& name : settings.by_address) check("by-address", name);
  for (const auto& [name, size] : settings.sector_sizes) check("sector-size", name);
}

}  // namespace tenure
