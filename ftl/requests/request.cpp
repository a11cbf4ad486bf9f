#include "ftl/requests/request.h"

namespace tenure {

Request Request::begin(Engine& engine, Volume& volume, Extent extent, Access::Kind kind,
                       Bytes run_before) {
  // Each of these tables would be a cache miss in its turn. Asked for together, they come together.
  const BlockRange blocks = BlockRange::touched_by(volume.id(), extent);
  engine.catalog.prefetch(blocks.first);
  engine.context.policy->expect(blocks.first);
  engine.context.housekeeper_doze.interrupt();
  // Policies count time in accesses, so a container can expire while nothing is being written.
  if (kind == Access::Kind::kRead && ++engine.reads % 64 == 0)
    engine.context.collector_work.notify_one();
  if (kind != Access::Kind::kPrefetch) engine.context.budget.earn_for_blocks(blocks.count);
  return {engine, volume, extent, kind, engine.context.tick(), run_before};
}

bool Request::is_aligned(Extent step, const std::byte* data) const {
  const uint64_t address = engine.flash.holds_data() ? reinterpret_cast<uintptr_t>(data) : 0;
  return (step.offset.value | step.length.count | address) % kBlockSize == 0;
}

}  // namespace tenure
