#include "daemon/front_ends/preloader.h"

#include <algorithm>
#include <cerrno>

#include "base/log.h"
#include "base/text.h"

namespace tenure {

Preloader::Preloader(const Settings& settings)
    : extents_(read_node_plan(settings.preload, settings.preload_node).extents) {
  for (const BackingSetting& backing : settings.backings) names_.push_back(backing.name);
  for (const PlannedExtent& planned : extents_) {
    if (planned.volume >= settings.backings.size()) {
      throw Failure(fmt::format(
          "{} has extents of disk number {}, but --backing gives only {}; give the disks "
          "that the plan was made for, in its order",
          settings.preload, uint64_t{planned.volume} + 1, settings.backings.size()));
    }
  }
}

Task<> Preloader::run(Loop& loop, Cache& cache) {
  // A volume whose disk is not there has the size 0.
  std::vector<VolumeStats> volumes(names_.size());
  for (const VolumeStats& volume : cache.stats().volumes) {
    const auto place = static_cast<size_t>(std::ranges::find(names_, volume.name) - names_.begin());
    if (place < volumes.size()) volumes[place] = volume;
  }
  std::vector<PlannedExtent> extents = std::move(extents_);
  size_t outside = 0;
  for (PlannedExtent& planned : extents) {
    const Offset disk_end{volumes[planned.volume].size.count};
    Extent& extent = planned.extent;
    extent.length = std::min(extent.end(), disk_end) - std::min(extent.offset, disk_end);
    outside += extent.length == 0_B ? 1 : 0;
    progress_.planned += extent.length;
  }
  if (outside > 0)
    log_warning("{} extents of the plan lie beyond their disks, and are skipped", outside);

  Status first_error;
  std::vector<bool> gone(volumes.size());  // Detached or stopping.
  for (const PlannedExtent& planned : extents) {
    if (planned.extent.length == 0_B || gone[planned.volume]) continue;
    co_await loop.yield();  // Preloading a cached extent never suspends.
    const Status status =
        co_await cache.preload(volumes[planned.volume].id, planned.extent, planned.retention);
    gone[planned.volume] = status.code() == ECANCELED || status.code() == ENODEV;
    if (status.ok()) progress_.loaded += planned.extent.length;
    first_error.update(status);
    if (status.code() == ENOSPC) break;
  }
  progress_.running = false;
  const std::string summary = fmt::format("preloaded {} of {}", format_bytes(progress_.loaded),
                                          format_bytes(progress_.planned));
  if (first_error.ok()) {
    log_info("{}", summary);
  } else {
    log_warning("{}: {}", summary, first_error.message());
  }
}

}  // namespace tenure
