#include "daemon/host/cache_devices.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <filesystem>
#include <thread>

#include "base/log.h"
#include "base/rbd_location.h"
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

bool is_there(const std::string& path) {
  std::error_code error;
  return is_remote(path) || std::filesystem::exists(path, error) || error;
}

bool is_snapshot(const std::string& location) {
  Result<RbdLocation> image = RbdLocation::parse(location);
  return image.ok() && !image->snapshot.empty();
}

OpenOptions open_options(const Settings& settings, DeviceAccess access) {
  OpenOptions options{.access = access};
  options.reconnect_wait = settings.reconnect_wait.value_or(options.reconnect_wait);
  return options;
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
    : loop_(loop),
      settings_(settings),
      options_(open_options(settings, access)),
      limits_{disk_time_limit(settings), kDiskBuffers} {
  refuse_repeated_ssds(settings.caches);
  refuse_shared_storage(settings);
  members_ = open_ssds(settings.caches, accept_read_only_flash).or_throw();
  cache_ = raw(members_.id);
  for (const BackingSetting& backing : settings.backings) {
    const bool read_only =
        settings.options_of(backing.name).read_only || is_snapshot(backing.location);
    add_disk(backing.name, try_disk(backing, read_only).or_throw());
  }
}

CacheDevices::CacheDevices(EventLoop& loop, const Settings& settings, Ledger& records)
    : loop_(loop),
      settings_(settings),
      options_(open_options(settings, DeviceAccess::kExclusive)),
      limits_{disk_time_limit(settings), kDiskBuffers} {
  refuse_repeated_ssds(settings.caches);
  refuse_shared_storage(settings);
  Result<CacheMembers> found = open_ssds(settings.caches, false);
  const bool is_lost = std::ranges::none_of(settings.caches, is_there) ||
                       (settings.caches.size() == 1 && found.status().code() == EIO);
  if (!is_lost) found.status().or_throw();
  if (found.ok()) cache_ = raw(found->id);
  // Taken for no cache, an image would count as changed.
  only_looks_at_images_ = !found.ok();
  for (const BackingSetting& backing : settings.backings)
    add_or_await(backing, settings.options_of(backing.name).read_only);
  if (found.ok()) {
    members_ = *found;
  } else {
    go_without_ssds(settings, found.status(), records);
  }
  keep_only(members_);
  if (std::exchange(only_looks_at_images_, false)) take_images();
}

void CacheDevices::take_images() {
  std::vector<Disk> looked_at = std::exchange(disks_, {});
  for (Disk& disk : looked_at) {
    if (!disk.device->info().custody) {
      disks_.push_back(std::move(disk));
      continue;
    }
    disk.timed.reset();
    disk.device.reset();
    add_or_await(*std::ranges::find(settings_.backings, disk.volume, &BackingSetting::name),
                 settings_.options_of(disk.volume).read_only);
  }
}

// Going on costs all that the cache holds, so an SSD that is only late is worth a wait.
void CacheDevices::go_without_ssds(const Settings& settings, const Status& cause, Ledger& records) {
  std::optional<CacheId> cache;
  bool is_clean = true;
  for (const Backing& disk : backings()) {
    Result<std::optional<LedgerEntry>> entry =
        loop_.run(records.load(disk.device->info().identity));
    const bool is_known = entry.ok() && *entry && !(*entry)->is_parted();
    if (is_known) cache = (*entry)->cache;
    is_clean &= is_known && !(*entry)->may_be_dirty;
  }
  // Disks that were attached to it while it ran may be there.
  if (backings().empty() && first_refusal_.ok()) cache = cache_of_awaited_disks(records);
  if (!cache) throw Failure(cause.message());
  members_ = CacheMembers::without_ssds(*cache, {settings.caches.front(), nullptr, cause});
  if (!is_clean || cause.code() == EIO) return;
  const Duration wait = settings.ssd_wait.value_or(std::chrono::seconds(10));
  log_warning("{}; waiting {:g} s for it", cause.message(), to_seconds(wait));
  for (const Instant start = loop_.now();
       loop_.now() - start < wait && !std::ranges::all_of(settings.caches, is_there);)
    std::this_thread::sleep_for(std::chrono::milliseconds(50));
  if (std::ranges::any_of(settings.caches, is_there))
    members_ = open_ssds(settings.caches, false).or_throw();
}

Result<CacheMembers> CacheDevices::open_ssds(const std::vector<std::string>& paths,
                                             bool accept_read_only) {
  std::vector<Ssd> given;
  for (const std::string& path : paths) given.push_back(open_ssd(path, accept_read_only));
  return loop_.run(find_members(std::move(given)));
}

Ssd CacheDevices::open_ssd(const std::string& path, bool accept_read_only) {
  if (is_rbd_location(path)) throw UsageError("--cache must be a local device or file");
  OpenOptions reserving = options_;
  reserving.keep_space = true;
  OpenOptions read_only = options_;
  read_only.access = DeviceAccess::kReadOnly;
  Status trouble;
  for (const OpenOptions& attempt : {reserving, read_only}) {
    try {
      return add_ssd(open_device(loop_, path, attempt));
    } catch (const Failure& failure) {
      trouble = Status(ENXIO, failure.what());
    }
    if (!accept_read_only) break;
  }
  return {path, nullptr, trouble};
}

std::unique_ptr<Device> CacheDevices::open_new_ssd(const std::string& path) const {
  return open_device(loop_, path, {.keep_space = true});
}

Ssd CacheDevices::add_ssd(std::unique_ptr<Device> device) {
  OpenSsd& ssd = ssds_.emplace_front();
  ssd.device = std::move(device);
  return {ssd.device->info().name, &ssd.watched.emplace(*ssd.device, ssd.watch)};
}

void CacheDevices::keep_only(const CacheMembers& members) {
  members_ = members;
  // With no SSD, nothing could supply the dirty data that an image's note tells of.
  cache_ = members_.has_any() ? raw(members_.id) : 0;
  ssds_.remove_if([this](OpenSsd& ssd) {
    return std::ranges::count(members_.ssds, &*ssd.watched, &Ssd::device) == 0;
  });
}

StallWatch& CacheDevices::watch_of(const std::string& ssd) {
  const auto found =
      std::ranges::find(ssds_, ssd, [](const OpenSsd& each) { return each.device->info().name; });
  TENURE_CHECK(found != ssds_.end());
  return found->watch;
}

Result<CacheDevices::OpenDisk> CacheDevices::try_disk(const BackingSetting& backing,
                                                      bool may_be_read_only) const {
  const std::string& location = backing.location;
  OpenOptions wanted = options_;
  wanted.cache = cache_;
  OpenOptions read_only = wanted;
  read_only.access = DeviceAccess::kReadOnly;
  if (only_looks_at_images_ && is_rbd_location(location)) wanted = read_only;
  std::string trouble;
  for (const OpenOptions& attempt : {wanted, read_only}) {
    try {
      return OpenDisk{open_disk(loop_, settings_, backing, attempt),
                      attempt.access != DeviceAccess::kReadOnly};
    } catch (const Failure& failure) {
      trouble = failure.what();
    }
    // Without its lock, others could write an image behind the cache.
    if (!may_be_read_only || (is_rbd_location(location) && !is_snapshot(location))) break;
  }
  const bool is_missing =
      is_remote(location) ? trouble.starts_with("cannot connect") : !is_there(location);
  return Status(is_missing ? ENOENT : EIO, trouble);
}

CacheDevices::OpenDisk::~OpenDisk() {
  if (device && device->info().custody) device->hang_up();
}

Backing CacheDevices::add_disk(const std::string& volume, OpenDisk opened) {
  auto timed = std::make_unique<TimedDevice>(loop_, *opened.device, limits_);
  disks_.push_back({volume, std::move(opened.device), std::move(timed), opened.is_writable});
  return {volume, disks_.back().timed.get()};
}

bool CacheDevices::is_writable(const std::string& volume) const {
  return std::ranges::none_of(disks_, [&](const Disk& disk) {
    return disk.device && disk.volume == volume && !disk.is_writable;
  });
}

Result<Bytes> CacheDevices::remeasure(const std::string& volume) {
  for (Disk& disk : disks_) {
    if (disk.device && disk.volume == volume) return disk.device->remeasure();
  }
  return Status(ENODEV, volume + " is not attached");
}

std::vector<Backing> CacheDevices::backings() const {
  std::vector<Backing> backings;
  for (const Disk& disk : disks_) {
    if (disk.device) backings.push_back({disk.volume, disk.timed.get()});
  }
  return backings;
}

CustodyLedger CacheDevices::ledger_over(Ledger& records) const {
  const auto find = [this](const std::string& identity) {
    for (const Disk& disk : disks_) {
      if (!disk.device) continue;
      const DeviceInfo& info = disk.device->info();
      if (info.identity == identity && info.custody && info.custody->is_bound())
        return info.custody;
    }
    return std::shared_ptr<Custody>();
  };
  return {loop_, records, find};
}

std::optional<std::string> CacheDevices::grown_volume() const {
  for (const Disk& disk : disks_) {
    if (!disk.device) continue;
    const DeviceInfo& info = disk.device->info();
    if (info.custody && !info.custody->is_lost() &&
        info.custody->size() >= info.size + info.sector_size)
      return disk.volume;
  }
  return std::nullopt;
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
    if (!disk.device || disk.volume != volume) continue;
    if (disk.device->info().custody) disk.device->hang_up();
    disk.timed->close(std::move(disk.device));
  }
}

Task<> CacheDevices::wait_for_closed_disks() {
  std::vector<std::shared_ptr<Custody>> closed;
  for (const Disk& disk : disks_) {
    if (!disk.device && disk.timed->info().custody) closed.push_back(disk.timed->info().custody);
  }
  auto wait = [&closed] {
    for (const std::shared_ptr<Custody>& custody : closed) custody->wait_until_closed();
  };
  if (!closed.empty()) co_await loop_.run_blocking(wait);
}

Task<> CacheDevices::wait_briefly_for_disks() {
  using namespace std::chrono_literals;
  const Instant deadline = loop_.now() + 500ms;
  for (const Disk& disk : disks_) {
    while (!disk.timed->is_idle() && loop_.now() < deadline) co_await loop_.sleep(5ms);
  }
}

void CacheDevices::close_disks(std::unique_ptr<EventLoop>& loop) {
  for (const Disk& disk : disks_) close_disk(disk.volume);
  loop_.run(wait_briefly_for_disks());
  loop_.run(wait_for_closed_disks());
  // Never destroyed: the kernel or a thread may yet write to these.
  static auto* const stuck = new std::vector<std::unique_ptr<TimedDevice>>;
  static auto* const kept_loops = new std::vector<std::unique_ptr<EventLoop>>;
  const size_t stuck_before = stuck->size();
  for (Disk& disk : disks_) {
    if (!disk.timed->is_idle()) stuck->push_back(std::move(disk.timed));
  }
  disks_.clear();
  if (stuck->size() == stuck_before) return;
  log_warning("a disk still has a request; the kernel keeps it in use until that has ended");
  // A late answer is posted to the loop, and destroying it would wait for a thread in a call.
  kept_loops->push_back(std::move(loop));
}

}  // namespace tenure
