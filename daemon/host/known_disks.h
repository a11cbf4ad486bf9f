#pragma once

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include <map>
#include "config/settings.h"
#include "daemon/host/state_directory.h"
#include "ftl/common/stats.h"
#include "io/open_device.h"

// What the state directory says of a disk before any cache is opened. All but the coroutine block.

namespace tenure {

/// Opens a backing disk with the identity that it is on record under, and with the sector size that
/// its volume is to have. Throws Failure.
std::unique_ptr<Device> open_disk(EventLoop& loop, const Settings& settings,
                                  const BackingSetting& backing, OpenOptions options = {});

/// The part of open_disk() that needs no device.
void recognise_disk(const Settings& settings, const std::string& volume, DeviceInfo& disk);

/// Notes how a cache has taken its disks, for recognise_disk(). A failure is only logged.
void remember_disks(const std::filesystem::path& state_dir, const std::vector<Backing>& disks,
                    const std::vector<VolumeStats>& volumes);

/// Those under which a device, or the disk that it is a partition of, may have a record.
std::vector<std::string> possible_identities(const std::filesystem::path& state_dir,
                                             const DeviceInfo& device);

/// The identities that have a record.
std::vector<std::string> recorded_identities(const std::filesystem::path& state_dir);

/// The records that give a disk to this cache, by identity. Unreadable ones are left out.
Task<std::map<std::string, LedgerEntry>> disks_on_record(EventLoop& loop, StateDirectory& state,
                                                         CacheId cache);

/// The identities of the disks that were last served from this location.
std::vector<std::string> identities_served_from(const std::filesystem::path& state_dir,
                                                const std::string& location);

/// Throws UsageError if a setting for one volume names none.
void check_volume_names(const Settings& settings);

}  // namespace tenure
