#include "ftl/common/context.h"

#include <algorithm>
#include <utility>

namespace tenure {

Context::Context(Loop& event_loop, const DeviceInfo& device, CacheId cache_id,
                 const Layout& cache_layout, CacheOptions cache_options, Ledger& disk_ledger)
    : loop(event_loop),
      ledger(disk_ledger),
      options(std::move(cache_options)),
      id(cache_id),
      layout(cache_layout),
      shape(shape_of(layout, options, device.zones)),
      started(loop.now()),
      last_tick(started),

      budget(options.budget, layout.data_size()),
      policy(options.policy.make({shape, budget})),
      progress(loop),
      appender_work(loop),
      collector_work(loop),
      housekeeper_doze(loop),
      workers(loop),
      tasks(loop) {}

CacheShape Context::shape_of(const Layout& layout, const CacheOptions& options,
                             const std::optional<ZoneGeometry>& zones) {
  uint32_t streams = std::clamp(layout.data_containers / 4, 1U, kMaxStreams);
  // The log has one zone open, and one more lets a stream move on while its last is finishing.
  if (zones && zones->max_open != 0) streams = std::clamp(zones->max_open - 2, 1U, streams);
  CacheShape shape = {.containers = layout.data_containers,
                      .slots_per_container = layout.slots_per_container(),
                      .max_streams = streams,
                      .dram_frames = static_cast<uint32_t>(
                          std::min<uint64_t>(options.dram.count / kBlockSize, INT32_MAX)),
                      .shards = options.part.shards};
  if (options.read_around && options.policy.reads_around) {
    // With its index and the buffers that the disks read into, this comes to 40 MiB.
    constexpr Bytes kMostWaiting = 32_MiB;
    shape.read_around_frames = static_cast<uint32_t>(
        std::min(shape.slots() / 16, kMostWaiting.count / kBlockSize / shape.shards));
  }
  return shape;
}

Instant Context::tick() {
  const Instant now = loop.now();
  budget.earn_for_time(now - std::exchange(last_tick, now));
  return now;
}

uint64_t Context::dirty_share_of(uint64_t blocks) const {
  return static_cast<uint64_t>(
      std::max(1.0, options.max_dirty_share * static_cast<double>(blocks)));
}

void Context::cancel_tasks() {
  tasks.cancel();
  workers.cancel();
}

}  // namespace tenure
