#include "ftl/engine/engine.h"

#include <utility>

namespace tenure {

Engine::Engine(Loop& loop, Device& device, const Superblock& superblock, LogImage& image,
               CacheOptions options, Ledger& ledger)
    : context(loop, device.info(), superblock.id, superblock.layout, std::move(options), ledger),
      flash(loop, device, context.options.trim, [this] { on_flash_failure(); }),
      journal(context, flash, image),
      containers(context, flash, journal, image),
      volumes(context, flash, journal),
      catalog(context, journal, containers, volumes, std::move(image.index)),
      checkpointer(context, flash, journal, containers, volumes, catalog),
      appender(context, flash, journal, containers, catalog),
      reader(context, flash, containers, volumes, catalog, appender),
      dram(context, flash, journal, catalog, appender),
      waiting(context, flash, catalog, appender),
      destager(context, flash, journal, containers, volumes, catalog, reader),
      collector(context, flash, journal, containers, catalog, appender, reader, pinned, destager),
      housekeeper(context, flash, journal, volumes, appender, pinned, destager, collector),
      request_locks(loop),
      bounce(loop, kBounceMemory),
      fills(loop, fill_memory(context.shape)),
      detaches(loop) {
  journal.before_commit([this] { checkpointer.advance(); });
}

void Engine::on_flash_failure() {
  journal.on_flash_failure();
  containers.on_flash_failure();
  context.appender_work.notify_one();
  context.collector_work.notify_one();
  destager.wake();
  context.housekeeper_doze.interrupt();
  context.progress.notify_all();
}

Task<uint64_t> Engine::drop_blocks(Volume& owner,
                                   std::function<bool(const BlockIndex::Entry&)> doomed) {
  uint64_t dropped = 0;
  for (Slot slot{}; raw(slot) < context.shape.slots() && owner.cached_blocks > 0; slot = slot + 1) {
    if (raw(slot) % kScanStep == 0) co_await context.loop.yield();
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
  waiting.forget({BlockKey(owner.id(), 0), uint64_t{1} << BlockKey::kBlockBits});
  co_await dram.remove_volume(owner.id());
  const std::function<bool(const BlockIndex::Entry&)> any = [](const auto&) { return true; };
  while (owner.cached_blocks > 0) co_await drop_blocks(owner, any);
  co_return co_await volumes.unbind(owner);
}

}  // namespace tenure
