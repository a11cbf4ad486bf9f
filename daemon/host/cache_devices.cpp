#include "daemon/host/cache_devices.h"

#include <fmt/core.h>

namespace tenure {
namespace {

void refuse_shared_storage(const Settings& settings) {
  for (size_t i = 0; i < settings.backings.size(); ++i) {
    const std::string& disk = settings.backings[i].location;
    if (same_device(settings.cache, disk)) {
      throw Failure(
          fmt::format("the cache {} and the backing disk {} are the same device; give each its own",
                      settings.cache, disk));
    }
    for (size_t j = 0; j < i; ++j) {
      if (same_device(settings.backings[j].location, disk)) {
        throw Failure(fmt::format("the backing disks {} and {} are the same device; give it once",
                                  settings.backings[j].location, disk));
      }
    }
  }
}

}  // namespace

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
  options.disk_cost = settings.disk_cost;
  options.sequential_cutoff = settings.sequential_cutoff.value_or(options.sequential_cutoff);
  return options;
}

CacheDevices::CacheDevices(EventLoop& loop, const Settings& settings, DeviceAccess access,
                           bool accept_read_only_flash) {
  refuse_shared_storage(settings);
  OpenOptions options{.access = access};
  options.reconnect_wait = settings.reconnect_wait.value_or(options.reconnect_wait);

  try {
    flash_ = open_device(loop, settings.cache, options);
  } catch (const Failure&) {
    if (!accept_read_only_flash) throw;
    OpenOptions read_only = options;
    read_only.access = DeviceAccess::kReadOnly;
    flash_ = open_device(loop, settings.cache, read_only);
  }
  superblock_ = loop.run(read_superblock(*flash_)).or_throw();
  for (const BackingSetting& backing : settings.backings) {
    disks_.push_back({backing.name, open_device(loop, backing.location, options)});
  }
}

std::vector<Backing> CacheDevices::backings() const {
  std::vector<Backing> backings;
  for (const Disk& disk : disks_) backings.push_back({disk.volume, disk.device.get()});
  return backings;
}

void CacheDevices::close_disk(const std::string& volume) {
  std::erase_if(disks_, [&](const Disk& disk) { return disk.volume == volume; });
}

}  // namespace tenure
