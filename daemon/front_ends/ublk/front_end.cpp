#include "daemon/front_ends/ublk/front_end.h"

#include <sys/prctl.h>

#include <algorithm>
#include <cerrno>

#include "base/log.h"
#include "daemon/front_ends/ublk/resident_memory.h"
#include "daemon/front_ends/ublk/volume.h"

namespace tenure {
namespace {

std::string nbd_client_advice(const std::string& address) {
  constexpr std::string_view kUnix = "unix:";
  std::string serve = "Serve without --ublk";
  std::string server = "-unix /run/tenure/nbd.sock";
  if (address.empty()) {
    serve = "Serve with --nbd unix:/run/tenure/nbd.sock in place of --ublk";
  } else if (address.starts_with(kUnix)) {
    server = "-unix " + address.substr(kUnix.size());
  } else {
    const size_t colon = address.rfind(':');
    std::string host = address.substr(0, colon);
    std::erase_if(host, [](char letter) { return letter == '[' || letter == ']'; });
    server = host + " " + address.substr(colon + 1);
  }
  return fmt::format(
      "{}, and get a block device with:\n  modprobe nbd && nbd-client {} /dev/nbd0 -block-size 512",
      serve, server);
}

}  // namespace

void UblkFrontEnd::prepare(const std::string& nbd_address) {
  const Status control = ublk::Control::open().status();
  if (!control.ok()) {
    const char* const cause =
        control.code() == ENOENT
            ? "This kernel has no ublk, or its driver is not loaded (modprobe ublk_drv)"
            : "ublk needs root";
    throw Failure(
        fmt::format("{}. {}. {}", control.message(), cause, nbd_client_advice(nbd_address)));
  }
  // Otherwise an allocation could wait for the writeback that only this process can carry out.
  if (prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0) != 0 || prctl(PR_GET_IO_FLUSHER, 0, 0, 0, 0) != 1) {
    throw Failure("--ublk needs CAP_SYS_RESOURCE, without which memory reclaim can deadlock");
  }
  if (const Status locked = ublk::lock_memory(); !locked.ok())
    log_warning("{}; grant CAP_IPC_LOCK, and put no swap on a ublk device", locked.message());
}

void UblkFrontEnd::remove_left_device(const std::string& disk_identity,
                                      const std::filesystem::path& state_dir) {
  const uint64_t token = ublk::disk_token(disk_identity);
  // Without its permit the device is never resumed, even if it cannot be reached from here.
  ublk::TakeOverPermit(state_dir, token, "").revoke().or_throw();
  Result<ublk::Control> control = ublk::Control::open();
  if (!control.ok()) return;
  const std::optional<ublksrv_ctrl_dev_info> left =
      ublk::find_left_device(*control, token).or_throw();
  if (!left) return;
  const ublk::DeviceId id{left->dev_id};
  log_warning("removing {}, which an earlier process left; if it is mounted, its I/O now fails",
              ublk::block_path(id));
  ublk::unlink_device(id);
  (control->must_stay(id) ? control->stop(id) : control->remove(id)).or_throw();
}

std::function<Status(const std::string&)> UblkFrontEnd::forbid_resuming(
    const std::filesystem::path& state_dir) {
  return [state_dir](const std::string& disk_identity) {
    return ublk::TakeOverPermit(state_dir, ublk::disk_token(disk_identity), "").revoke();
  };
}

Status UblkFrontEnd::pass_device_on(const std::string& disk_identity,
                                    const std::filesystem::path& state_dir, CacheId from,
                                    CacheId to) {
  return ublk::TakeOverPermit(state_dir, ublk::disk_token(disk_identity), to_string(from))
      .extend_to(to_string(to));
}

UblkFrontEnd::UblkFrontEnd(FrontEndThreads& threads, Cache& cache, std::filesystem::path state_dir)
    : loop_(threads.home()),
      cache_(cache),
      threads_(threads),
      state_dir_(std::move(state_dir)),
      promise_ended_(threads.home()),
      promises_(threads.home()) {}

UblkFrontEnd::~UblkFrontEnd() = default;

Task<Status> UblkFrontEnd::start() {
  if (loop_.backend() != EventLoop::Backend::kIoUring) {
    co_return Status(ENOTSUP, "--ublk needs io_uring. " + nbd_client_advice(""));
  }
  const std::vector<VolumeId> ids = cache_.volumes();
  for (const VolumeId id : ids) TENURE_CO_TRY(add(id));
  co_return Status();
}

ublk::Volume* UblkFrontEnd::find(VolumeId volume) const {
  const auto found = std::ranges::find(volumes_, volume, &ublk::Volume::id);
  return found == volumes_.end() ? nullptr : found->get();
}

std::string UblkFrontEnd::device_path(VolumeId volume) const {
  const ublk::Volume* const found = find(volume);
  return found != nullptr ? found->device_path() : "";
}

Task<Status> UblkFrontEnd::set_mode(Mode mode) {
  // The mode may change before the permits do: while a volume has its TakeOverPermit, it flushes
  // each write that a crash could lose. So a failure at any step leaves the permits valid.
  TENURE_CO_TRY(cache_.set_mode(mode));
  co_return co_await follow_modes(std::nullopt);
}

Task<Status> UblkFrontEnd::follow_modes(std::optional<VolumeId> only) {
  promise_failure_ = Status();
  const size_t earlier = promises_.size();
  for (const VolumeStats& stats : cache_.stats().volumes) {
    ublk::Volume* const volume = find(stats.id);
    if (volume == nullptr || only.value_or(stats.id) != stats.id) continue;
    if (stats.options.mode == Mode::kWriteBack) {
      promise_failure_.update(volume->withdraw_promise());
    } else {
      promises_.spawn(make_promise(*volume));
    }
  }
  // A volume whose disk is slow to flush gets its permit later, and is safe without it.
  const Instant deadline = loop_.now() + std::chrono::seconds(3);
  while (promises_.size() > earlier && loop_.now() < deadline) {
    co_await promise_ended_.wait_until(deadline);
  }
  co_return promise_failure_;
}

void UblkFrontEnd::follow_cache() {
  const std::string name = to_string(cache_.stats().id);
  for (const std::unique_ptr<ublk::Volume>& volume : volumes_) volume->follow_cache(name);
}

Task<> UblkFrontEnd::touch_memory() {
  auto touch = [] { ublk::make_memory_resident(); };
  co_await loop_.run_blocking(touch);
}

Task<Result<bool>> UblkFrontEnd::follow_size(VolumeId volume, bool recreate) {
  ublk::Volume* const found = find(volume);
  if (found == nullptr) co_return true;
  const bool resized = co_await found->resize(cache_.size(volume));
  if (resized || !recreate) co_return resized;
  TENURE_CO_TRY(found->remove(false));
  TENURE_CO_TRY(add(volume));
  co_return true;
}

Task<Status> UblkFrontEnd::set_read_only(VolumeId volume, bool read_only) {
  ublk::Volume* const found = find(volume);
  if (found == nullptr) co_return Status();
  co_return co_await found->set_read_only(read_only);
}

Task<> UblkFrontEnd::make_promise(ublk::Volume& volume) {
  const Status status = co_await volume.make_promise();
  promise_failure_.update(status);
  promise_ended_.notify_all();
}

Task<Status> UblkFrontEnd::remove(VolumeId volume, bool force) {
  ublk::Volume* const found = find(volume);
  if (found == nullptr) co_return Status();
  co_return co_await found->remove(force);
}

Task<Status> UblkFrontEnd::add(VolumeId volume) {
  const CacheStats cache = cache_.stats();
  const auto stats = std::ranges::find(cache.volumes, volume, &VolumeStats::id);
  if (stats == cache.volumes.end()) co_return Status();
  if (find(volume) == nullptr) {
    Result<ublk::Control> control = ublk::Control::open();
    if (!control.ok()) co_return control.status();
    std::erase_if(volumes_, [&](const std::unique_ptr<ublk::Volume>& each) {
      return promises_.size() == 0 &&
             std::ranges::count(cache.volumes, each->id(), &VolumeStats::id) == 0;
    });
    volumes_.push_back(std::make_unique<ublk::Volume>(
        threads_, cache_, state_dir_, std::move(*control), *stats, to_string(cache.id)));
  }
  if (!find(volume)->device_path().empty()) co_return Status();
  co_return co_await find(volume)->start();
}

Task<Status> UblkFrontEnd::stop() {
  co_await promises_.wait_for_at_most(0);
  Status status;
  for (const std::unique_ptr<ublk::Volume>& volume : volumes_) {
    const Status stopped = co_await volume->stop();
    status.update(stopped);
  }
  co_return status;
}

}  // namespace tenure
