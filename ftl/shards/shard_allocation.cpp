// What one Shard contributes to a map of a volume's holes.

#include <algorithm>
#include <array>
#include <cstring>

#include "base/checksum.h"
#include "ftl/engine/engine.h"
#include "ftl/shards/shard.h"
#include "ftl/shards/stripe_map.h"
#include "io/allocation.h"

namespace tenure {
namespace {

/// Blocks that one question may look up in one shard: 512 MiB.
constexpr uint64_t kMostLookups = 131072;
constexpr uint64_t kLookupsInATurn = 256;  // Each may compare a block with zeroes.
constexpr std::array<std::byte, kBlockSize> kBlankBlock{};

bool is_blank(BlockData data) {
  return std::memcmp(data.data(), kBlankBlock.data(), kBlockSize) == 0;
}

// A clean copy counts too. A disk may go on giving old data for a discarded range, which is then
// cached, and call the range zero later.
bool contradicts_a_hole(Engine& engine, BlockKey key) {
  static const uint32_t blank_checksum = crc32c(kBlankBlock);
  if (const std::optional<Slot> slot = engine.catalog.find(key)) {
    const BlockIndex::Entry& entry = engine.catalog[*slot];
    if (entry.dirty) return true;
    const std::optional<BlockData> data = engine.appender.buffered(*slot);
    if (data ? !is_blank(*data) : entry.value != blank_checksum) return true;
  }
  const std::optional<Frame> frame = engine.dram.find(key);
  if (frame && !is_blank(engine.dram.data(*frame))) return true;
  const std::optional<BlockData> waiting = engine.waiting.peek(key);
  return waiting && !is_blank(*waiting);
}

/// The start of `rest` that lies in one stripe and one region of the indexes.
Extent first_stretch(const StripeMap& stripes, Extent rest) {
  constexpr Bytes kRegion = blocks_to_bytes(BlockIndex::kRegionBlocks);
  rest.length = std::min(rest.length, kRegion - Bytes{rest.offset.value} % kRegion);
  return stripes.first_piece(rest);
}

bool may_hold_near(const Engine& engine, const Volume& volume, BlockKey key) {
  return (volume.cached_blocks > 0 && engine.catalog.may_hold_near(key)) ||
         engine.dram.may_hold_near(key) || engine.waiting.may_hold_near(key);
}

}  // namespace

Task<Result<AllocationMap>> Shard::disk_allocation(VolumeId id, Extent extent) {
  if (Status status = engine_->volumes.check_attached(id); !status.ok()) co_return status;
  Volume& volume = engine_->volumes[id];
  const Gate::Pass pass(volume.requests);
  Result<AllocationMap> map = co_await volume.disk().allocation(extent);
  if (!map.ok()) co_return volume.count_error(map.status());
  co_return in_units(*map, blocks_to_bytes(1), extent.length);
}

Task<Result<AllocationMap>> Shard::check_holes(VolumeId id, HoleCheck check) {
  if (Status status = engine_->volumes.check_attached(id); !status.ok()) co_return status;
  Engine& engine = *engine_;
  Volume& volume = engine.volumes[id];
  const Gate::Pass pass(volume.requests);
  AllocationMap checked;
  uint64_t lookups = 0;
  Offset at = check.start;
  for (const Allocation run : check.map) {
    const Offset end = at + run.length;
    if (!run.hole && !run.zero) {
      append_run(checked, run);
      at = end;
    }
    while (at < end) {
      const Extent stretch = first_stretch(check.stripes, {at, end - at});
      const BlockRange blocks = BlockRange::touched_by(id, stretch);
      if (check.stripes.shard_of(at) != check.shard ||
          !may_hold_near(engine, volume, blocks.first)) {
        append_run(checked, {stretch.length, run.hole, run.zero});
        at = stretch.end();
        continue;
      }
      for (uint64_t i = 0; i < blocks.count; ++i) {
        if (lookups == kMostLookups || checked.size() > check.most_runs) co_return checked;
        if (++lookups % kLookupsInATurn == 0) co_await engine.context.loop.yield();
        const bool stands = !contradicts_a_hole(engine, blocks.first + i);
        const Bytes length = std::min(blocks_to_bytes(1), end - at);
        append_run(checked, {length, run.hole && stands, run.zero && stands});
        at += length;
      }
    }
  }
  co_return checked;
}

}  // namespace tenure
