#include "ftl/engine/engine.h"

#include <algorithm>
#include <cerrno>
#include <utility>

namespace tenure {

CacheShape Engine::shape_of(const Layout& layout, Bytes dram,
                            const std::optional<ZoneGeometry>& zones) {
  uint32_t streams = std::clamp(layout.data_containers / 4, 1U, kMaxStreams);
  // The log has one zone open, and one more lets a stream move on while its last is finishing.
  if (zones && zones->max_open != 0) streams = std::clamp(zones->max_open - 2, 1U, streams);
  return {
      .containers = layout.data_containers,
      .slots_per_container = layout.slots_per_container(),
      .max_streams = streams,
      .dram_frames = static_cast<uint32_t>(std::min<uint64_t>(dram.count / kBlockSize, INT32_MAX))};
}

Engine::Engine(Loop& event_loop, Device& device, const Superblock& superblock, LogImage& image,
               CacheOptions cache_options, Ledger& disk_ledger)
    : loop(event_loop),
      ledger(disk_ledger),
      options(std::move(cache_options)),
      id(superblock.id),
      layout(superblock.layout),
      shape(shape_of(layout, options.dram, device.info().zones)),
      written_before_start(image.last.lifetime_written),
      started(loop.now()),
      last_tick(started),
      mode(options.mode),
      progress(loop),
      budget(options.budget, layout.data_size()),
      policy(options.policy.make({shape, budget})),
      flash(loop, device, options.trim, [this] { on_flash_failure(); }),
      journal(*this, image),
      checkpointer(*this),
      containers(*this, image),
      catalog(*this, std::move(image.index)),
      appender(*this),
      reader(*this),
      dram(*this),
      collector(*this),
      destager(*this),
      housekeeper(*this),
      request_locks(loop),
      disk_locks(loop),
      bounce(loop, kBounceMemory),
      detaches(loop),
      workers(loop),
      tasks(loop) {}

Engine::~Engine() = default;

void Engine::on_flash_failure() {
  journal.on_flash_failure();
  containers.on_flash_failure();
  appender.wake();
  collector.wake();
  destager.wake();
  housekeeper.note_request();
  progress.notify_all();
}

Instant Engine::tick() {
  const Instant now = loop.now();
  budget.pass(now - std::exchange(last_tick, now));
  return now;
}

Status Engine::check_attached(VolumeId volume_id) const {
  const bool known = raw(volume_id) < kMaxVolumes && volume_table[raw(volume_id)];
  if (known && volume(volume_id).requests.is_open()) return {};
  return {ENODEV, "the volume is not attached"};
}

Volume& Engine::add_volume(VolumeRecord record, Device* disk) {
  std::unique_ptr<Volume>& place = volume_table[raw(record.id)];
  place = std::make_unique<Volume>(*this, std::move(record), disk);
  volumes.push_back(place.get());
  return *place;
}

Task<uint64_t> Engine::drop_blocks(Volume& owner,
                                   std::function<bool(const BlockIndex::Entry&)> doomed) {
  uint64_t dropped = 0;
  for (Slot slot{}; raw(slot) < shape.slots() && owner.cached_blocks > 0; slot = slot + 1) {
    if (raw(slot) % kScanStep == 0) co_await loop.yield();
    if (!journal.has_room()) co_await journal.wait_for_room();
    const BlockIndex::Entry& entry = catalog[slot];
    if (entry.current() && entry.key().volume() == owner.id() && doomed(entry)) {
      catalog.drop(slot, Departure::kDropped);
      ++dropped;
    }
  }
  co_return dropped;
}

Task<Status> Engine::unbind(Volume& owner) {
  co_await dram.remove_volume(owner.id());
  const std::function<bool(const BlockIndex::Entry&)> any = [](const auto&) { return true; };
  while (owner.cached_blocks > 0) co_await drop_blocks(owner, any);
  std::erase(volumes, &owner);
  co_return co_await journal.commit(journal.append(UnbindRecord{owner.id()}));
}

Task<Status> Engine::update_ledgers() {
  Status status;
  for (const std::unique_ptr<Volume>& each : volume_table) {
    if (each && each->requests.is_open()) status.update(co_await each->update_ledger());
  }
  co_return status;
}

}  // namespace tenure
