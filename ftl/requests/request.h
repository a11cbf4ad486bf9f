#pragma once

#include <algorithm>
#include <cstdint>
#include <span>

#include "ftl/engine/engine.h"

namespace tenure {

/// What the steps of one read or write have in common. A step covers up to kChunkBlocks blocks.
struct Request {
  Engine& engine;
  Volume& volume;
  Extent extent;
  Access::Kind kind;
  Instant now;
  Bytes run_before;  ///< Of the sequential run that it continues.

  /// Counts the blocks towards the budget.
  static Request begin(Engine& engine, Volume& volume, Extent extent, Access::Kind kind,
                       Bytes run_before = {});

  /// The step that starts at `from`.
  [[nodiscard]] Extent step_at(Offset from) const {
    const uint64_t limit = (from.value / kBlockSize + kChunkBlocks) * kBlockSize;
    return {from, std::min(extent.end(), Offset{limit}) - from};
  }
  /// The bytes of the block that the request covers.
  [[nodiscard]] Bytes part_of(BlockKey key) const {
    return std::min(extent.end(), key.offset() + blocks_to_bytes(1)) -
           std::max(extent.offset, key.offset());
  }
  /// Whether a step can use the client's buffer as whole blocks for device I/O.
  [[nodiscard]] bool is_aligned(Extent step, const std::byte* data) const;
};

/// The accesses to a request's blocks, as the policy is to see them.
class Accesses {
 public:
  explicit Accesses(const Request& request)
      : engine_(request.engine),
        blocks_(BlockRange::touched_by(request.volume.id(), request.extent)),
        run_before_(request.run_before.count / kBlockSize),
        open_ended_(request.extent.end().value % kBlockSize != 0),
        access_{
            .kind = request.kind,
            .request_blocks = narrow(blocks_.count),
            .writes_back = request.kind == Access::Kind::kWrite && request.volume.accepts_dirty(),
            .cost = request.volume.cost()} {}

  /// Valid until the next call.
  Access& to(BlockKey key, std::optional<Slot> slot) {
    const uint64_t through = key.bits() - blocks_.first.bits() + 1;
    access_.key = key;
    access_.slot = slot;
    access_.frame = engine_.dram.find(key);
    access_.rewritable = slot && engine_.appender.is_rewritable(*slot);
    access_.storable = true;
    access_.run_blocks = narrow(run_before_ + through);
    access_.ends_inside = open_ended_ && through == blocks_.count;
    access_.position = position_++;
    return access_;
  }

 private:
  static uint32_t narrow(uint64_t count) {
    return static_cast<uint32_t>(std::min<uint64_t>(count, UINT32_MAX));
  }

  const Engine& engine_;
  BlockRange blocks_;
  uint64_t run_before_;
  bool open_ended_;
  uint32_t position_ = 0;
  Access access_;
};

/// What the policy said about one block. It has no initialisers, like BlockSource.
struct Decision {
  static Decision ask(const Request& request, const Access& access) {
    Engine& engine = request.engine;
    const Verdict verdict = engine.context.policy->admit(access);
    const bool to_dram = engine.dram.wants(access);
    const bool forced = access.kind == Access::Kind::kPrefetch || access.rewritable ||
                        engine.pinned.holds(access.key, request.now);
    return {verdict.placement.ticket, verdict.placement.stream,
            (verdict.store || forced) && access.storable, to_dram && access.storable,
            !forced && access.storable};
  }
  /// Lets the policy decide for a step as a whole, once it has been asked about each block.
  static void settle(const Request& request, std::span<Decision> step) {
    const std::optional<bool> store = request.engine.context.policy->admit_together();
    if (!store) return;
    for (Decision& decision : step) {
      if (decision.is_open) decision.to_flash = *store;
    }
  }
  void overrule(bool store) {
    to_flash = store;
    is_open = false;
  }
  [[nodiscard]] Placement placement() const { return {stream, ticket}; }

  uint64_t ticket;
  Stream stream;
  bool to_flash;  ///< The block is wanted on flash. It may still be skipped for room or budget.
  bool to_dram;
  bool is_open;  ///< `to_flash` is up to the policy.
};

}  // namespace tenure
