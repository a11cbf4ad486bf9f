#pragma once

#include <filesystem>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include <functional>
#include "daemon/front_ends/front_end_threads.h"
#include "ftl/cache.h"
#include "io/event_loop.h"
#include "io/task_group.h"

namespace tenure {

namespace ublk {
class Volume;
}

/// Serves each of a cache's volumes as a block device of this host. Everything but prepare() runs
/// on the home thread, and the arguments must outlive the front end.
class UblkFrontEnd {
 public:
  /// Call it first, on the main thread, before any other thread or the loop exists: it exempts the
  /// process from waiting for writeback, which threads inherit. Throws Failure where ublk cannot
  /// be had, giving the nbd-client command for `nbd_address` (unix:PATH, HOST:PORT or empty).
  static void prepare(const std::string& nbd_address);

  /// Fails and removes the device that an earlier process left for a disk, if there is one. Call it
  /// before the disk is used in any other way, which the filesystem that waits on that device would
  /// not expect. It blocks, and throws Failure.
  static void remove_left_device(const std::string& disk_identity,
                                 const std::filesystem::path& state_dir);

  /// For CacheOptions::on_changed_disk. A filesystem that waits on the disk's device would write
  /// its old state over the change.
  static std::function<Status(const std::string&)> forbid_resuming(
      const std::filesystem::path& state_dir);

  /// Lets the cache `to` resume a disk's device if `from` could, which must hold no dirty data of
  /// it.
  static Status pass_device_on(const std::string& disk_identity,
                               const std::filesystem::path& state_dir, CacheId from, CacheId to);

  /// `state_dir` keeps each device's permit. It must be the same for every start of this cache.
  UblkFrontEnd(FrontEndThreads& threads, Cache& cache, std::filesystem::path state_dir);
  ~UblkFrontEnd();

  /// Creates the devices. One that an earlier process left is taken over if no acknowledged write
  /// was lost, and otherwise failed and replaced. Call stop() after an error too.
  Task<Status> start();

  /// "/dev/ublkbN", or empty if the volume has no device.
  [[nodiscard]] std::string device_path(VolumeId volume) const;

  /// Use it in place of Cache::set_mode(). It records, before any write is acknowledged from RAM,
  /// that a crash must not be hidden from the filesystem.
  Task<Status> set_mode(Mode mode);
  /// Call it after Cache::set_options(), for the same reason.
  Task<Status> follow_modes(std::optional<VolumeId> only);
  /// Call it after Cache::replace().
  void follow_cache();
  /// Call it once the cache has taken new memory, which no request should have to fault in.
  Task<> touch_memory();
  /// Whether the device has the volume's size now. With `recreate`, one that the kernel cannot
  /// resize is replaced unless it is mounted.
  Task<Result<bool>> follow_size(VolumeId volume, bool recreate);
  /// See ublk::Volume.
  Task<Status> set_read_only(VolumeId volume, bool read_only);

  /// Removes the volume's device; call it before Cache::detach(). Fails with EBUSY while the device
  /// is mounted, unless `force`, which fails the filesystem's I/O.
  Task<Status> remove(VolumeId volume, bool force);
  /// Gives a volume its device, after an attach or after a detach that failed.
  Task<Status> add(VolumeId volume);

  /// Call it before Cache::stop(), and before destruction. Unused devices are removed. Mounted ones
  /// are flushed and kept: their I/O waits, once this process has gone, for the next start.
  Task<Status> stop();

 private:
  [[nodiscard]] ublk::Volume* find(VolumeId volume) const;
  Task<> make_promise(ublk::Volume& volume);

  EventLoop& loop_;
  Cache& cache_;
  FrontEndThreads& threads_;
  std::filesystem::path state_dir_;
  std::vector<std::unique_ptr<ublk::Volume>> volumes_;
  Status promise_failure_;
  WaitQueue promise_ended_;
  TaskGroup promises_;
};

}  // namespace tenure
