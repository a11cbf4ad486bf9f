#include "ftl/request.h"

#include <algorithm>

namespace tenure {

Request Request::begin(Engine& engine, Volume& volume, Extent extent, Access::Kind kind) {
  engine.housekeeper.note_request();
  // Policies count time in accesses, so a container can expire while nothing is being written.
  if (kind == Access::Kind::kRead && volume.counters.reads % 64 == 0) engine.collector.wake();
  Bytes run_before;
  if (kind != Access::Kind::kPrefetch) {
    engine.budget.touch(BlockRange::touched_by(volume.id(), extent).count);
    run_before =
        (kind == Access::Kind::kRead ? volume.read_runs : volume.write_runs).observe(extent);
  }
  return {engine, volume, extent, kind, engine.tick(), run_before};
}

bool Request::is_aligned(Extent step, const std::byte* data) const {
  const uint64_t address = engine.flash.holds_data() ? reinterpret_cast<uintptr_t>(data) : 0;
  return (step.offset.value | step.length.count | address) % kBlockSize == 0;
}

Access Request::access(BlockKey key, std::optional<Slot> slot) const {
  const BlockRange blocks = BlockRange::touched_by(volume.id(), extent);
  const uint64_t position = key.block() - blocks.first.block();
  const auto saturate = [](uint64_t count) {
    return static_cast<uint32_t>(std::min<uint64_t>(count, UINT32_MAX));
  };
  Access access;
  access.key = key;
  access.kind = kind;
  access.now = now;
  access.slot = slot;
  access.frame = engine.dram.find(key);
  access.rewritable = slot && engine.appender.is_rewritable(*slot);
  access.request_blocks = saturate(blocks.count);
  access.run_blocks = saturate(run_before.count / kBlockSize + position + 1);
  access.ends_inside = position + 1 == blocks.count && extent.end().value % kBlockSize != 0;
  return access;
}

Decision Decision::ask(const Request& request, const Access& access) {
  Engine& engine = request.engine;
  const Verdict verdict = engine.policy->admit(access);
  const bool to_dram = engine.dram.wants(access);
  const bool store = verdict.store || access.kind == Access::Kind::kPrefetch || access.rewritable ||
                     engine.retentions.holds(access.key, request.now);
  return {verdict.placement.ticket, verdict.placement.stream, store && access.storable,
          to_dram && access.storable};
}

}  // namespace tenure
