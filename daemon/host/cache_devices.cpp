#include "daemon/host/cache_devices.h"

#include <fmt/core.h>

#include <algorithm>
#include <filesystem>
#include "daemon/host/known_disks.h"

namespace tenure {
namespace {

void refuse_shared_storage(const Settings& settings) {
  for (size_t i = 0; i < settings.backings.size(); ++i) {
    const std::string& disk = settings.backings[i].location;
    for (const std::string& cache : settings.caches) {
      if (!same_device(cache, disk)) continue;
      throw Failure(
          fmt::format("the cache {} and the backing disk {} are the same device; give each its own",
                      cache, disk));
    }
    for (size_t j = 0; j < i; ++j) {
      if (same_device(settings.backings[j].location, disk)) {
        throw Failure(fmt::format("the backing disks {} and {} are the same device; give it once",
                                  settings.backings[j].location, disk));
      }
    }
  }
}

Task<Status> check_answers(Device& disk) {
  AlignedBuffer sector(std::min(disk.info().sector_size, disk.info().size).count);
  const Status status = co_await disk.read(Offset{}, sector.span());
  if (!is_unreachable(status)) co_return Status();
  co_return Status(status.code(), status.message() + "; start again once it answers");
}

}  // namespace

std::optional<Duration> disk_time_limit(const Settings& settings) {
  using namespace std::chrono_literals;
  constexpr Duration kLongest = std::chrono::years(1);
  const Duration limit = settings.disk_timeout.value_or(
      std::clamp<Duration>(settings.reconnect_wait.value_or(0s), 30s, kLongest) + 30s);
  if (limit == 0s || limit > kLongest) return std::nullopt;
  return limit;
}

void refuse_repeated_ssds(const std::vector<std::string>& paths) {
  // A file that `format` has yet to make is known only by its path.
  const auto full = [](const std::string& path) {
    std::error_code error;
    const std::filesystem::path found =
        std::filesystem::weakly_canonical(std::filesystem::absolute(path, error), error);
    return error ? path : found.string();
  };
  for (size_t i = 0; i < paths.size(); ++i) {
    for (size_t j = 0; j < i; ++j) {
      if (full(paths[i]) != full(paths[j]) && !same_device(paths[i], paths[j])) continue;
      throw Failure(fmt::format("the caches {} and {} are the same device; give it once", paths[j],
                                paths[i]));
    }
  }
}

CacheOptions cache_options(const Settings& settings) {
  CacheOptions options{
      .mode = settings.mode,
      .policy = online_policy(settings.policy.empty() ? kDefaultPolicy : settings.policy,
                              settings.policy_parameters),
      .budget = settings.budget,
      .dram = settings.dram,
  };
  options.replace = settings.replace;
  options.verify_time = settings.verify_time.value_or(options.verify_time);
  options.trust_disks = settings.trust_disks;
  options.trim = settings.trim.value_or(options.trim);
  options.max_dirty_share = settings.max_dirty_share.value_or(options.max_dirty_share);
  options.max_dirty_age = settings.max_dirty_age.value_or(options.max_dirty_age);
  options.read_around = settings.read_around;
  options.disk_cost = settings.disk_cost;
  options.sequential_cutoff = settings.sequential_cutoff.value_or(options.sequential_cutoff);
  return options;
}

CacheDevices::CacheDevices(EventLoop& loop, const Settings& settings, DeviceAccess access,
                           bool accept_read_only_flash)
    : loop_(loop) {
  refuse_repeated_ssds(settings.caches);
  refuse_shared_storage(settings);
  OpenOptions options{.access = access};
  options.reconnect_wait = settings.reconnect_wait.value_or(options.reconnect_wait);

  std::vector<Ssd> given;
  for (const std::string& path : settings.caches)
    given.push_back(open_ssd(path, options, accept_read_only_flash));
  members_ = loop.run(find_members(std::move(given))).or_throw();
  const TimedDevice::Limits limits{disk_time_limit(settings), kDiskBuffers};
  for (const BackingSetting& backing : settings.backings) {
    Disk& disk = disks_.emplace_back(backing.name, open_disk(loop, settings, backing, options));
    disk.timed = std::make_unique<TimedDevice>(loop, *disk.device, limits);
  }
}

Ssd CacheDevices::open_ssd(const std::string& path, const OpenOptions& options,
                           bool accept_read_only) {
  OpenOptions reserving = options;
  reserving.keep_space = true;
  OpenOptions read_only = options;
  read_only.access = DeviceAccess::kReadOnly;
  std::unique_ptr<Device> device;
  Status trouble;
  for (const OpenOptions& attempt : {reserving, read_only}) {
    try {
      device = open_device(loop_, path, attempt);
    } catch (const Failure& failure) {
      trouble = Status(ENXIO, failure.what());
    }
    if (device || !accept_read_only) break;
  }
  if (!device) return {path, nullptr, trouble};
  OpenSsd& ssd = ssds_[path];
  ssd.device = std::move(device);
  return {path, &ssd.watched.emplace(*ssd.device, ssd.watch)};
}

std::vector<Backing> CacheDevices::backings() const {
  std::vector<Backing> backings;
  for (const Disk& disk : disks_) {
    if (disk.device) backings.push_back({disk.volume, disk.timed.get()});
  }
  return backings;
}

Task<Status> CacheDevices::check_disks_answer() {
  TaskGroup checks(loop_);
  for (const Backing& backing : backings()) checks.spawn(check_answers(*backing.device));
  co_return co_await checks.join();
}

std::map<std::string, DiskHealth> CacheDevices::disk_health() const {
  std::map<std::string, DiskHealth> health;
  for (const Disk& disk : disks_) {
    if (disk.device) health[disk.volume] = disk.timed->health();
  }
  return health;
}

CacheDevices::Hurry CacheDevices::hurry(const std::optional<std::string>& volume) {
  Hurry hurry;
  for (const Disk& disk : disks_) {
    if (disk.device && volume.value_or(disk.volume) == disk.volume) hurry.emplace_back(*disk.timed);
  }
  return hurry;
}

void CacheDevices::close_disk(const std::string& volume) {
  for (Disk& disk : disks_) {
    if (disk.device && disk.volume == volume) disk.timed->close(std::move(disk.device));
  }
}

Task<> CacheDevices::wait_briefly_for_disks() {
  using namespace std::chrono_literals;
  const Instant deadline = loop_.now() + 500ms;
  for (const Disk& disk : disks_) {
    while (!disk.timed->is_idle() && loop_.now() < deadline) co_await loop_.sleep(5ms);
  }
}

bool CacheDevices::close_disks() {
  for (const Disk& disk : disks_) close_disk(disk.volume);
  loop_.run(wait_briefly_for_disks());
  // Never destroyed: the kernel or a thread may yet write to these.
  static auto* const stuck = new std::vector<std::unique_ptr<TimedDevice>>;
  const size_t stuck_before = stuck->size();
  for (Disk& disk : disks_) {
    if (!disk.timed->is_idle()) stuck->push_back(std::move(disk.timed));
  }
  disks_.clear();
  return stuck->size() == stuck_before;
}

}  // namespace tenure
