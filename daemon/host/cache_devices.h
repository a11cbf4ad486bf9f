#pragma once

#include <list>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include <atomic>
#include "config/settings.h"
#include "daemon/host/custody_ledger.h"
#include "ftl/common/ledger.h"
#include "ftl/common/options.h"
#include "ftl/members.h"
#include "io/open_device.h"
#include "io/timed_device.h"
#include "io/watched_device.h"

namespace tenure {

/// The engine's share of the settings. Throws UsageError for a bad policy or parameter.
CacheOptions cache_options(const Settings& settings);

/// How long a disk may take over a request. By default that outlasts `reconnect_wait`.
std::optional<Duration> disk_time_limit(const Settings& settings);
/// The most data in flight to one disk, for which its time limit has buffers.
inline constexpr Bytes kDiskBuffers = 4_MiB;
/// Throws Failure if two paths lead to the same storage.
void refuse_repeated_ssds(const std::vector<std::string>& paths);

/// The SSDs of a formatted cache and its disks, open, each disk under a time limit. Make, close and
/// destroy it outside any coroutine.
class CacheDevices {
 public:
  /// Throws Failure if one is in use, two are the same, or the cache is not formatted. One SSD
  /// of several may be missing; see find_members().
  CacheDevices(EventLoop& loop, const Settings& settings,
               DeviceAccess access = DeviceAccess::kExclusive, bool accept_read_only_flash = false);
  /// For the daemon. It also goes on without some of the disks, and without all SSDs if `records`
  /// know the cache.
  CacheDevices(EventLoop& loop, const Settings& settings, Ledger& records);
  CacheDevices(const CacheDevices&) = delete;
  CacheDevices& operator=(const CacheDevices&) = delete;
  /// Once a disk may have had a request, close_disks() must come first.
  ~CacheDevices() = default;

  [[nodiscard]] const CacheMembers& members() const { return members_; }
  /// For an SSD that is open.
  [[nodiscard]] StallWatch& watch_of(const std::string& ssd);
  [[nodiscard]] std::vector<Backing> backings() const;

  /// What to open the cache with, so that disks with Custody know of it. It must not outlive this.
  [[nodiscard]] CustodyLedger ledger_over(Ledger& records) const;

  /// A volume whose disk is not there, or cannot be used.
  struct Awaited {
    std::string location;
    Status why;
    Instant next_try;
  };
  /// By name.
  std::map<std::string, Awaited> awaited;

  /// A disk that is open, and has yet to be added.
  struct OpenDisk {
    OpenDisk(std::unique_ptr<Device> disk, bool writable)
        : device(std::move(disk)), is_writable(writable) {}
    OpenDisk(OpenDisk&&) = default;
    OpenDisk& operator=(OpenDisk&&) = default;
    /// Does not wait for a cluster.
    ~OpenDisk();

    std::unique_ptr<Device> device;
    bool is_writable;
  };
  /// Opens a disk for reading only if it must and `may_be_read_only`. Fails with ENOENT if the disk
  /// is not there. It blocks, on any thread.
  [[nodiscard]] Result<OpenDisk> try_disk(const BackingSetting& backing,
                                          bool may_be_read_only) const;
  Backing add_disk(const std::string& volume, OpenDisk opened);
  /// Adds the disk, or else its volume to `awaited`.
  void add_or_await(const BackingSetting& backing, bool may_be_read_only);
  /// At a start: closes the volume's disk, and adds the volume to `awaited`. ENOENT says that its
  /// own disk is not there, and any other code that it is refused. That throws Failure for a disk
  /// that --replace names.
  void set_aside(const BackingSetting& backing, const Status& why, Instant next_try);
  /// Throws Failure if no disk is open, and one was refused or there is no SSD either.
  void require_reason_to_start() const;
  /// Gives back a disk that has yet to be added, if it can be read. It waits only briefly.
  Task<Result<OpenDisk>> try_reading(OpenDisk opened);
  [[nodiscard]] bool is_writable(const std::string& volume) const;
  /// A volume whose disk has said by itself that it has grown, and is yet to be remeasured.
  [[nodiscard]] std::optional<std::string> grown_volume() const;
  /// Device::remeasure().
  Result<Bytes> remeasure(const std::string& volume);

  /// Opens an SSD that is not yet of the cache. It blocks, on any thread, and throws Failure.
  [[nodiscard]] std::unique_ptr<Device> open_new_ssd(const std::string& path) const;
  Ssd add_ssd(std::unique_ptr<Device> device);
  /// Closes the SSDs that these do not have.
  void keep_only(const CacheMembers& members);

  /// Those of these volumes whose disks are gone or silent. Ask before a start writes anything.
  Task<std::map<std::string, Status>> find_silent_disks(std::vector<std::string> volumes);
  /// By the name of the volume.
  [[nodiscard]] std::map<std::string, DiskHealth> disk_health() const;

  using Hurry = std::list<TimedDevice::Hurry>;
  /// Stops waiting long for the disk of one volume, or for all. The result must not outlive this.
  [[nodiscard]] Hurry hurry(const std::optional<std::string>& volume = std::nullopt);

  /// Releases the disk of a volume that has been detached, once its last request has ended.
  /// It does not wait for a cluster.
  void close_disk(const std::string& volume);
  /// Waits, off the loop, until others can have the disks that are closed and have no request.
  Task<> wait_for_closed_disks();
  /// Releases all. If one still has a request, which may never end, its memory and the loop are
  /// left to it: `loop`, which must own this one's loop, is then null.
  void close_disks(std::unique_ptr<EventLoop>& loop);

 private:
  struct Disk {
    std::string volume;
    std::unique_ptr<Device> device;  ///< Null once it is closed.
    std::unique_ptr<TimedDevice> timed;

    bool is_writable = true;
  };

  struct OpenSsd {
    std::unique_ptr<Device> device;
    StallWatch watch;
    std::optional<WatchedDevice> watched;
  };

  Ssd open_ssd(const std::string& path, bool accept_read_only);
  Result<CacheMembers> open_ssds(const std::vector<std::string>& paths, bool accept_read_only);
  void go_without_ssds(const Settings& settings, const Status& cause, Ledger& records);
  std::optional<CacheId> cache_of_awaited_disks(Ledger& records);
  void take_images();
  Task<> wait_briefly_for_disks();

  EventLoop& loop_;
  const Settings settings_;
  OpenOptions options_;
  std::atomic<uint64_t> cache_ = 0;  // OpenOptions::cache, which other threads read.
  bool only_looks_at_images_ = false;
  TimedDevice::Limits limits_;
  std::list<OpenSsd> ssds_;
  CacheMembers members_;
  std::vector<Disk> disks_;
  Status first_refusal_;
};

/// The devices of a stopped cache, with a loop of their own that lasts as long as they need it.
class StoppedDevices {
 public:
  StoppedDevices(const Settings& settings, DeviceAccess access, bool accept_read_only_flash = false)
      : devices_(*loop_, settings, access, accept_read_only_flash) {}
  StoppedDevices(const StoppedDevices&) = delete;
  StoppedDevices& operator=(const StoppedDevices&) = delete;
  ~StoppedDevices() { devices_.close_disks(loop_); }

  [[nodiscard]] EventLoop& loop() const { return *loop_; }
  const CacheDevices* operator->() const { return &devices_; }

 private:
  std::unique_ptr<EventLoop> loop_ = EventLoop::create();
  CacheDevices devices_;
};

}  // namespace tenure
