#pragma once

#include <functional>
#include <map>
#include <optional>
#include <string>

#include "daemon/control/protocol.h"
#include "daemon/front_ends/nbd/server.h"
#include "daemon/front_ends/ublk/front_end.h"
#include "daemon/host/cache_devices.h"
#include "daemon/host/live_changes.h"
#include "daemon/monitoring/snapshot.h"
#include "io/mutex.h"

namespace tenure {

/// Changes a running daemon's volumes, SSDs and settings, and sees to it that the next start has
/// the changes. It belongs to the home thread. The caller has the changes take turns, and keeps
/// flushes and detaches away from those that Cache says it must.
class Steward {
 public:
  struct Running {
    Cache* cache = nullptr;
    NbdServer* nbd = nullptr;
    UblkFrontEnd* ublk = nullptr;              ///< Null without --ublk.
    std::vector<SocketAddress> nbd_addresses;  ///< With the ports that they got.
  };
  /// Gives the settings that a start would have now. It blocks, and throws Failure.
  using ReadSettings = std::function<Settings()>;

  /// Applies the changes that earlier processes made to `settings`, which is `configured` with the
  /// SSDs of `devices`, and opens the disks that they attached. Throws Failure.
  Steward(EventLoop& loop, const Settings& configured, ReadSettings read_again, Settings& settings,
          CacheDevices& devices, StateDirectory& state);

  /// Opens the cache. A volume whose disk is silent, unreadable or not its own is awaited, if that
  /// leaves a disk to serve. Not for use inside a coroutine. Throws Failure.
  std::unique_ptr<Cache> open_cache(const std::vector<Loop*>& loops, Ledger& ledger);
  /// What it opens the cache with.
  [[nodiscard]] CacheOptions options() const;
  /// Call it once the cache is open and the front ends exist.
  void take_over(Running running);

  // These give the command's document. They throw Failure for a refusal, and have then changed
  // nothing.
  Task<std::string> set(const ControlRequest& request);
  Task<std::string> attach(const ControlRequest& request);
  Task<std::string> grow(const ControlRequest& request);

  struct Replaced {
    std::string ssd;
    size_t seat = 0;
    ChangeNotice notice;
  };
  /// The caller must then close the SSDs that the cache does not use, also after a failure.
  Task<Replaced> replace(const ControlRequest& request, const OnProgress& on_progress);
  /// Waits for a mirror's rebuild, until `stopping`. Other changes may go on meanwhile.
  Task<std::string> finish(Replaced replaced, const OnProgress& on_progress, const bool& stopping);

  /// An awaited disk that has turned up.
  struct Arrival {
    std::string volume;
    CacheDevices::OpenDisk disk;
  };
  /// Needs no turn.
  Task<std::optional<Arrival>> look_for_disks();
  Task<> welcome(Arrival arrival);
  [[nodiscard]] std::vector<AwaitedVolume> awaited(const CacheStats& cache) const;

  /// Fails if a disk that is not served lacks dirty data, or may. No change may be under way.
  Task<Status> check_absent_disks();

  /// Call it after a detach. Needs no turn.
  Task<> forget(DetachOutcome& outcome);

 private:
  using SsdLists = std::vector<std::vector<std::string>>;

  void inherit_from_earlier_cache();
  void restore_disks();
  void restore_values();
  /// Records the copies that --replace has put in the places of attached disks.
  void follow_copies(const std::vector<VolumeStats>& volumes);
  /// Fails with ENOENT if the volume was attached while running, and with another disk.
  Task<Status> check_attached_disk(std::string name, DeviceInfo found);
  Task<> read_configuration();
  /// Notes how `next` differs from the configuration in these keys.
  void note_values(const Settings& next, const std::vector<std::string>& keys,
                   ChangeNotice& notice);
  void drop_volume(const std::string& name);
  Task<Status> save(CacheId cache);
  Task<> pass_device_on(std::string identity);

  [[nodiscard]] VolumeStats volume_named(const std::string& name) const;
  void refuse_own_volume(const std::string& location) const;
  Task<> set_volume(const std::string& name, const Settings& next, ChangeNotice& notice);
  Task<Result<CacheDevices::OpenDisk>> open_disk(std::string name, std::string location,
                                                 bool may_be_read_only);
  /// Closes the disk if it fails.
  Task<Result<VolumeId>> serve_disk(std::string name, CacheDevices::OpenDisk disk,
                                    VolumeOptions options);
  Task<Status> grow_volume(const VolumeStats& volume, bool recreate, ChangeNotice& notice);

  [[nodiscard]] std::optional<size_t> choose_seat(const std::optional<std::string>& old) const;
  void refuse_device_in_use(const std::string& path, std::optional<size_t> seat) const;
  Task<Replacement> prepare(const ControlRequest& request, std::optional<size_t> seat);
  Task<Status> record_move(SsdMoves moves, SsdLists lists, CacheId cache,
                           std::vector<VolumeStats> volumes);
  /// Has a start with any of these lists follow the moves.
  Task<Status> redirect(SsdMoves moves, SsdLists lists);

  EventLoop& loop_;
  const Settings& configured_;  // As of the start.
  ReadSettings read_again_;
  Settings
      on_file_;  // As of the last change. The operator may have copied lines in since the start.
  Settings& settings_;
  CacheDevices& devices_;
  StateDirectory& state_;
  CacheId id_;
  LiveChanges changes_;
  Mutex saving_;
  std::map<std::string, std::string> former_disks_;  // Identities, by names that they had.
  Running running_;
};

}  // namespace tenure
