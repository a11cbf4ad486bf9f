#pragma once

#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "daemon/front_ends/front_end_stats.h"
#include "daemon/front_ends/preloader.h"
#include "daemon/monitoring/nvme_monitor.h"
#include "ftl/common/stats.h"
#include "io/timed_device.h"

namespace tenure {

struct LifeProjection {
  double seconds = 0;
  /// "rating", "smart" or "assumed", as docs/reference/metrics.md defines them.
  std::string_view basis;
};

struct DriveReading {
  Duration stall{0};  ///< For how long it has not answered.
  std::optional<NvmeReading> nvme;
};

/// A volume that is not served, for want of its disk.
struct AwaitedVolume {
  std::string name;
  std::string location;
  std::string why;
  Bytes dirty;
};

/// All that `status` and /metrics show, as copied on the I/O thread at one moment.
struct Snapshot {
  CacheStats cache;
  std::string cache_device;
  /// The counts of volumes that were detached, so that totals never fall.
  std::vector<VolumeStats> detached;
  std::vector<AwaitedVolume> awaited;
  std::map<std::string, DiskHealth> disk_health;  ///< By the name of the volume.
  std::map<std::string, DriveReading> drives;  ///< By the name of the SSD, for those that are open.
  bool has_no_ssd = false;  ///< It has gone on without any, and nothing is dirty.
  Duration state_stall{0};  ///< For how long the state directory has not answered.
  FrontEndStats front_ends;
  std::string control;
  std::vector<std::string> nbd_addresses;
  std::string_view tls_mode = "off";
  std::optional<double> tls_expiry;  ///< Of the server's certificate, in seconds since 1970.
  std::optional<std::string> metrics_address;
  std::map<VolumeId, std::string> block_devices;
  double max_dirty_share = 0;
  Duration max_dirty_age{0};
  Bytes memory_needed;
  std::optional<Bytes> endurance;
  std::optional<PreloadProgress> preload;
  std::optional<NvmeReading> nvme;  ///< Of a cache with one SSD.

  [[nodiscard]] VolumeCounters totals() const;
  /// Of every volume, the detached ones too.
  [[nodiscard]] std::vector<DiskUsage> disks() const;
  [[nodiscard]] Bytes dirty_limit() const;
  /// Erasures per container per day.
  [[nodiscard]] double epbpd() const;
  /// Bytes of flash hits per byte written to flash, once there is one.
  [[nodiscard]] std::optional<double> fue() const;
  /// A model: the endurance that is left, at the mean write rate since the start, or at the
  /// rate that the budget grants if that is lower. Nothing in the first hour.
  [[nodiscard]] std::optional<LifeProjection> projected_life() const;
};

}  // namespace tenure
