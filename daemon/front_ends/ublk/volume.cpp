#include "daemon/front_ends/ublk/volume.h"

#include <fcntl.h>

#include <bit>
#include <cerrno>
#include <thread>

#include <algorithm>
#include "base/log.h"
#include "base/text.h"
#include "daemon/front_ends/ublk/resident_memory.h"
#include "daemon/host/run_directory.h"

namespace tenure::ublk {
namespace {

constexpr Bytes kLargestDiscard = 1_GiB;
constexpr Bytes kLargestZeroing = 64_MiB;
constexpr uint64_t kRecoveryFlags = UBLK_F_USER_RECOVERY | UBLK_F_USER_RECOVERY_REISSUE;
constexpr Duration kReleaseWait = std::chrono::seconds(30);

uint32_t in_sectors(Bytes bytes) { return static_cast<uint32_t>(bytes.count / kSectorSize); }

/// ublk takes only powers of two, so this is the largest that divides the size.
uint8_t shift_of(Bytes size) { return static_cast<uint8_t>(std::countr_zero(size.count)); }

ublk_params parameters_for(Bytes size, const Geometry& geometry) {
  ublk_params parameters{};
  parameters.types = UBLK_PARAM_TYPE_BASIC | UBLK_PARAM_TYPE_DISCARD;
  // Even write-through leaves writes in the disk's own volatile cache.
  parameters.basic.attrs = UBLK_ATTR_VOLATILE_CACHE | UBLK_ATTR_FUA;
  parameters.basic.logical_bs_shift = shift_of(geometry.sector);
  parameters.basic.physical_bs_shift = shift_of(geometry.physical_sector);
  parameters.basic.io_min_shift = shift_of(geometry.minimum_io);
  parameters.basic.io_opt_shift = shift_of(geometry.optimal_io);
  parameters.basic.max_sectors = in_sectors(kLargestRequest);
  parameters.basic.dev_sectors = size.count / kSectorSize;
  parameters.discard.discard_granularity = kBlockSize;
  parameters.discard.max_discard_sectors = in_sectors(kLargestDiscard);
  parameters.discard.max_write_zeroes_sectors = in_sectors(kLargestZeroing);
  parameters.discard.max_discard_segments = 1;
  return parameters;
}

Status begin_take_over(const Control& control, DeviceId id) {
  const auto deadline = std::chrono::steady_clock::now() + kReleaseWait;
  for (;; std::this_thread::sleep_for(std::chrono::milliseconds(20))) {
    Status status = control.begin_recovery(id);
    // EINVAL: a process began this and died before its first fetch, so the step is done.
    if (status.code() == EINVAL) return {};
    if (status.code() != EBUSY || std::chrono::steady_clock::now() >= deadline) return status;
  }
}

}  // namespace

Volume::Volume(FrontEndThreads& threads, Cache& cache, const std::filesystem::path& state_dir,
               Control control, const VolumeStats& volume, const std::string& cache_name)
    : loop_(threads.home()),
      cache_(cache),
      threads_(threads),
      control_(std::move(control)),
      volume_(volume.id),
      name_(volume.name),
      size_(volume.size - volume.size % volume.geometry.sector),
      geometry_(volume.geometry),
      read_only_(volume.options.read_only),
      token_(disk_token(volume.identity)),
      permit_(state_dir, token_, cache_name) {
  // A new process would not know that every flush has to fail.
  cache_.on_lost_writes(volume_, [this] {
    if (const Status status = withdraw_promise(); !status.ok()) log_error("{}", status.message());
  });
}

Volume::~Volume() { cache_.on_lost_writes(volume_, {}); }

Task<Status> Volume::handle(size_t thread, BlockRequest request) {
  request.volume = volume_;
  // While the permit exists, flush any write that a crash could lose, as when leaving write-back.
  request.outlasts_process = promised_;
  TENURE_CO_TRY(execute(threads_.loop(thread), cache_, threads_.stats(thread), request));
  const bool is_safe = request.fua || request.outlasts_process ||
                       request.kind == RequestKind::kRead || request.kind == RequestKind::kFlush;
  if (is_safe || !promised_) co_return Status();
  co_return co_await cache_.flush(volume_);
}

Task<Status> Volume::start() {
  auto find = [this] { return find_left_device(control_, token_); };
  Result<std::optional<ublksrv_ctrl_dev_info>> found = co_await loop_.run_blocking(find);
  if (!found.ok()) co_return found.status();
  const std::optional<ublksrv_ctrl_dev_info> left = *found;
  const bool waiting = left && left->state == UBLK_S_DEV_QUIESCED;

  if (waiting && permit_.granted()) {
    TENURE_CO_TRY(take_over(*left));
  } else {
    if (left) device_ = DeviceId{left->dev_id};
    if (waiting) {
      log_error(
          "{}: {} may have lost unflushed writes when the last process ended, or its disk was "
          "changed since, so its I/O now fails; unmount it and mount {} again",
          name_, device_path(), link_path(name_).string());
    }
    TENURE_CO_TRY(destroy());
    const Status created = co_await create();
    if (!created.ok()) {
      std::ignore = co_await destroy();
      co_return created;
    }
  }
  // Change the permit last: until now each write was durable, so a failed start can be retried.
  // The mode may have been set meanwhile.
  const uint64_t withdrawals = withdrawals_;
  const CacheStats cache = cache_.stats();
  const auto now = std::ranges::find(cache.volumes, volume_, &VolumeStats::id);
  if (now == cache.volumes.end() || now->options.mode == Mode::kWriteBack || now->flush_failed)
    co_return withdraw_promise();
  co_return grant_unless_withdrawn(withdrawals);
}

Task<Status> Volume::take_over(ublksrv_ctrl_dev_info left) {
  const DeviceId id{left.dev_id};
  auto begin = [this, id]() -> Status {
    Result<ublk_params> parameters = control_.parameters(id);
    if (!parameters.ok()) return parameters.status();
    const Bytes size{parameters->basic.dev_sectors * kSectorSize};
    if (size != size_) {
      log_warning(
          "{}: {} keeps its size of {} until a restart or 'tenure grow --recreate' finds it "
          "unmounted",
          name_, block_path(id), format_bytes(size));
    }
    if (parameters->basic.logical_bs_shift != shift_of(geometry_.sector)) {
      log_warning("{}: {} keeps its sector size until a restart finds it unmounted", name_,
                  block_path(id));
    }
    const Status linked = link_device(name_, id);
    return linked.ok() ? begin_take_over(control_, id) : linked;
  };
  TENURE_CO_TRY(loop_.run_blocking(begin));
  TENURE_CO_TRY(serve(left, true));
  device_ = id;
  log_info("{}: resumed {}; no write was lost", name_, device_path());
  co_return Status();
}

Task<Status> Volume::create() {
  ublksrv_ctrl_dev_info wanted{};
  wanted.nr_hw_queues = static_cast<uint16_t>(threads_.size());  // The kernel allows one a CPU.
  wanted.queue_depth = kQueueDepth;
  wanted.max_io_buf_bytes = kLargestRequest.count;
  wanted.ublksrv_pid = getpid();
  wanted.flags = kRecoveryFlags;
  wanted.ublksrv_flags = token_;
  auto add = [this, wanted] { return control_.add(wanted); };
  Result<ublksrv_ctrl_dev_info> added = co_await loop_.run_blocking(add);
  if (!added.ok()) co_return added.status();
  const DeviceId id{added->dev_id};
  device_ = id;
  if ((added->flags & kRecoveryFlags) != kRecoveryFlags) {
    log_warning("{}: this kernel removes {} whenever the daemon ends", name_, device_path());
  }
  // The link comes first, so that udev finds it when the block device appears.
  auto configure = [this, id] {
    ublk_params parameters = parameters_for(size_, geometry_);
    if (read_only_) parameters.basic.attrs |= UBLK_ATTR_READ_ONLY;
    const Status status = control_.set_parameters(id, parameters);
    return status.ok() ? link_device(name_, id) : status;
  };
  TENURE_CO_TRY(loop_.run_blocking(configure));
  TENURE_CO_TRY(serve(*added, false));
  log_info("{}: serving {} as {}", name_, link_path(name_).string(), device_path());
  if (!std::has_single_bit(geometry_.optimal_io.count)) {
    log_info("{}: ublk cannot show a stripe of {}; tell mkfs that it is {} chunks of {}", name_,
             format_bytes(geometry_.optimal_io), geometry_.optimal_io / geometry_.minimum_io,
             format_bytes(geometry_.minimum_io));
  }
  co_return Status();
}

Task<Status> Volume::serve(ublksrv_ctrl_dev_info device, bool recovering) {
  promised_ = true;
  const std::string path = fmt::format("/dev/ublkc{}", device.dev_id);
  const auto file = std::make_shared<FileDescriptor>(::open(path.c_str(), O_RDWR | O_CLOEXEC));
  if (!*file) co_return Status::from_errno(errno, "cannot open " + path);
  // A device that is taken over keeps its queues, whatever the number of threads now.
  for (uint16_t i = 0; i < device.nr_hw_queues; ++i) {
    const Queue::Place place{file, i, i % threads_.size()};
    EventLoop& there = threads_.loop(place.thread);
    Result<std::unique_ptr<Queue>> queue =
        co_await run_on(loop_, there, Queue::open(there, control_, device, place, *this));
    if (!queue.ok()) co_return queue.status();
    queues_.push_back(std::move(*queue));
    there.call_and_wait(reserve_thread_memory);
  }
  auto go_live = [this, recovering, id = DeviceId{device.dev_id}] {
    make_memory_resident();
    return recovering ? control_.end_recovery(id) : control_.start(id);
  };
  co_return co_await loop_.run_blocking(go_live);
}

Status Volume::grant_unless_withdrawn(uint64_t withdrawals_before) {
  const std::lock_guard lock(permit_mutex_);
  return withdrawals_before == withdrawals_ ? permit_.grant() : Status();
}

Status Volume::withdraw_promise() {
  const std::lock_guard lock(permit_mutex_);
  Status status = permit_.revoke();
  if (status.ok()) {
    promised_ = false;
    ++withdrawals_;
  }
  return status;
}

Task<Status> Volume::make_promise() {
  if (!device_) co_return Status();
  const uint64_t withdrawals = withdrawals_;
  promised_ = true;
  Status flushed = co_await cache_.flush(volume_);
  if (!flushed.ok()) {
    // The disk may have lost writes, and a new process would not know to go on saying so.
    flushed.update(withdraw_promise());
    co_return flushed;
  }
  co_return grant_unless_withdrawn(withdrawals);
}

void Volume::follow_cache(const std::string& cache_name) {
  const std::lock_guard lock(permit_mutex_);
  permit_.rename(cache_name);
}

Task<bool> Volume::resize(Bytes size) {
  size_ = size - size % geometry_.sector;
  if (!device_) co_return true;
  auto update = [this, id = *device_, size = size_] {
    const auto has_size = [&] {
      Result<ublk_params> parameters = control_.parameters(id);
      return parameters.ok() && parameters->basic.dev_sectors == size.count / kSectorSize;
    };
    return has_size() || (control_.update_size(id, size).ok() && has_size());
  };
  co_return co_await loop_.run_blocking(update);
}

Task<Status> Volume::set_read_only(bool read_only) {
  auto change = [id = device_, read_only]() -> Status {
    if (!id) return {};
    if (read_only && is_held(*id))
      return {EBUSY, fmt::format("{} is mounted or in use; unmount it first", block_path(*id))};
    return ublk::set_read_only(*id, read_only);
  };
  Status status = co_await loop_.run_blocking(change);
  if (status.ok() || status.code() == EROFS) read_only_ = read_only;
  co_return status;
}

Task<Status> Volume::remove(bool force) {
  if (!device_) co_return Status();
  auto check = [id = *device_] { return is_held(id); };
  const bool held = co_await loop_.run_blocking(check);
  if (held && !force) {
    co_return Status(EBUSY,
                     fmt::format("{} is mounted or in use; unmount it first", device_path()));
  }
  co_return co_await destroy();
}

Task<Status> Volume::stop() {
  // No start follows a shutdown, which would wait for ever to close what is stacked on the device.
  auto ask = [] { return is_host_stopping(); };
  const bool is_for_good = co_await loop_.run_blocking(ask);
  Status status = co_await remove(is_for_good);
  co_await close_queues(false);
  if (status.code() != EBUSY) co_return status;
  status = co_await make_promise();
  if (status.ok()) {
    log_warning("{}: {} is still in use; its I/O waits for the next start", name_, device_path());
  }
  co_return status;
}

Task<> Volume::close_queues(bool device_has_stopped) {
  for (size_t i = 0; i < queues_.size(); ++i) {
    Loop& there = threads_.loop(i % threads_.size());
    if (device_has_stopped) co_await run_on(loop_, there, queues_[i]->wait_for_end());
    co_await run_on(loop_, there, Queue::close(std::move(queues_[i])));
  }
  queues_.clear();
}

Task<Status> Volume::destroy() {
  if (!device_) co_return Status();
  const DeviceId id = *device_;
  bool stays = false;
  auto stop_device = [this, id, &stays] {
    stays = control_.must_stay(id);
    return control_.stop(id);
  };
  TENURE_CO_TRY(loop_.run_blocking(stop_device));
  device_.reset();
  Status status = withdraw_promise();
  co_await close_queues(true);
  auto remove_device = [this, id, stays] {
    unlink_device(id);
    return stays ? Status() : control_.remove(id);
  };
  const Status removed = co_await loop_.run_blocking(remove_device);
  status.update(removed);
  co_return status;
}

}  // namespace tenure::ublk
