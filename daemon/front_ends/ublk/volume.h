#pragma once

#include <atomic>
#include <filesystem>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "daemon/front_ends/front_end_threads.h"
#include "daemon/front_ends/ublk/host_state.h"
#include "daemon/front_ends/ublk/queue.h"

namespace tenure::ublk {

inline constexpr uint16_t kQueueDepth = 64;
inline constexpr Bytes kLargestRequest = 256_KiB;
/// The buffers of one queue. A volume has a queue for each thread.
inline constexpr Bytes kQueueMemory{kLargestRequest.count * kQueueDepth};

/// The block device of one volume.
///
/// Every device is created so that its I/O waits when the process ends. Whether the next process
/// resumes it or fails it depends on the permit alone.
class Volume final : private RequestHandler {
 public:
  Volume(FrontEndThreads& threads, Cache& cache, const std::filesystem::path& state_dir,
         Control control, const VolumeStats& volume, const std::string& cache_name);
  Volume(const Volume&) = delete;
  Volume& operator=(const Volume&) = delete;
  ~Volume() override;

  [[nodiscard]] VolumeId id() const { return volume_; }
  [[nodiscard]] std::string device_path() const { return device_ ? block_path(*device_) : ""; }

  /// Takes over the device that an earlier process left, or else creates one.
  Task<Status> start();
  /// From now on a crash may lose acknowledged writes.
  Status withdraw_promise();
  /// From now on no acknowledged write is lost with the process, and the permit says so.
  Task<Status> make_promise();
  /// The cache has another id from now on.
  void follow_cache(const std::string& cache_name);
  /// Whether the device has the size now. If not, the next one that is created will.
  Task<bool> resize(Bytes size);
  /// Fails with EBUSY where that would fail a mounted filesystem's writes, and with EROFS if only
  /// the next device that is created can be written.
  Task<Status> set_read_only(bool read_only);
  Task<Status> remove(bool force);
  /// Removes the device if it is unused, and otherwise leaves it for the next process.
  Task<Status> stop();

 private:
  Task<Status> handle(size_t thread, BlockRequest request) override;

  Task<Status> take_over(ublksrv_ctrl_dev_info left);
  Task<Status> create();
  Task<Status> serve(ublksrv_ctrl_dev_info device, bool recovering);
  Task<Status> destroy();
  Task<> close_queues(bool device_has_stopped);
  Status grant_unless_withdrawn(uint64_t withdrawals_before);

  EventLoop& loop_;
  Cache& cache_;
  FrontEndThreads& threads_;
  Control control_;
  VolumeId volume_;
  std::string name_;
  Bytes size_;
  Geometry geometry_;
  bool read_only_;
  uint64_t token_;
  TakeOverPermit permit_;

  std::optional<DeviceId> device_;
  std::vector<std::unique_ptr<Queue>> queues_;
  // A shard's thread withdraws the promise when its disk loses a flush.
  std::mutex permit_mutex_;
  std::atomic<bool> promised_ = false;
  std::atomic<uint64_t> withdrawals_ = 0;
};

}  // namespace tenure::ublk
