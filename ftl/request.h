#pragma once

#include <cstdint>
#include <span>

#include "ftl/engine.h"

namespace tenure {

/// What the steps of one read or write have in common. A step covers up to kChunkBlocks blocks.
struct Request {
  Engine& engine;
  Volume& volume;
  Extent extent;
  Access::Kind kind;
  Instant now;
  Bytes run_before;  ///< Of the sequential run that it continues.

  /// Counts the blocks towards the budget, and notes the request in its volume's runs.
  static Request begin(Engine& engine, Volume& volume, Extent extent, Access::Kind kind);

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
  /// The access to one of its blocks, as the policy is to see it.
  [[nodiscard]] Access access(BlockKey key, std::optional<Slot> slot) const;
};

/// What the policy said about one block. It has no initialisers, like BlockSource.
struct Decision {
  static Decision ask(const Request& request, const Access& access);
  [[nodiscard]] Placement placement() const { return {stream, ticket}; }

  uint64_t ticket;
  Stream stream;
  bool store;
  bool to_dram;
};

}  // namespace tenure
