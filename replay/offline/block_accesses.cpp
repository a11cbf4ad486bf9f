#include "replay/offline/block_accesses.h"

#include <fmt/core.h>

#include <algorithm>

#include "base/result.h"
#include "base/text.h"
#include "replay/installed_memory.h"

namespace tenure {
namespace {

constexpr uint64_t kMaxModelItems = uint64_t{1} << 31U;
// Generous estimates, for a trace in which most accesses are stored.
constexpr Bytes kMemoryPerAccess{64};
constexpr Bytes kMemoryPerBlock{48};

void require_model_memory(const Trace& trace, uint64_t items, Bytes each, const char* what) {
  const Bytes memory = installed_memory();
  const uint64_t limit = std::min(kMaxModelItems, memory / each);
  if (items <= limit) return;
  throw Failure(fmt::format(
      "{} has {} {}, and with {} of memory a model takes at most {}. Use a part of the trace",
      trace.summary().name, items, what, format_bytes(memory), limit));
}

}  // namespace

uint32_t BlockNumbers::number(uint64_t address) {
  if (last_group_ == nullptr || last_key_ != address / kGroup) {
    last_key_ = address / kGroup;
    last_group_ = &groups_[last_key_];
  }
  uint32_t& entry = (*last_group_)[address % kGroup];
  if (entry == 0) entry = ++count_;
  return entry - 1;
}

std::vector<uint32_t> BlockNumbers::within(uint64_t first, uint64_t end) const {
  std::vector<uint32_t> found;
  const auto collect = [&](uint64_t key, const Group& group) {
    const uint64_t stop = std::min(end, (key + 1) * kGroup);
    for (uint64_t address = std::max(first, key * kGroup); address < stop; ++address) {
      if (group[address % kGroup] != 0) found.push_back(group[address % kGroup] - 1);
    }
  };
  // A discard can span a whole disk, of which the trace touches little.
  if ((end - first) / kGroup > groups_.size()) {
    for (const auto& [key, group] : groups_) collect(key, group);
    std::ranges::sort(found);
    return found;
  }
  for (uint64_t key = first / kGroup; key * kGroup < end; ++key) {
    if (const auto group = groups_.find(key); group != groups_.end()) collect(key, group->second);
  }
  return found;
}

uint32_t count_model_blocks(const Trace& trace) {
  const uint64_t blocks = trace.working_set().count / kBlockSize;
  require_model_memory(trace, blocks, kMemoryPerBlock, "distinct blocks");
  return static_cast<uint32_t>(blocks);
}

BlockSequence read_block_sequence(const Trace& trace, Mode mode, BlockNumbers& numbers,
                                  Progress& progress) {
  const uint64_t accesses = trace.summary().block_reads + trace.summary().block_writes;
  require_model_memory(trace, accesses, kMemoryPerAccess, "block accesses");
  BlockSequence sequence;
  sequence.blocks.reserve(accesses);
  sequence.ops.reserve(accesses);
  // Leaving out repeated discards keeps the sequence within twice the accesses.
  std::vector<bool> discarded;
  for_each_block_access(trace, mode, numbers, progress, [&](uint32_t block, BlockOp op) {
    if (block == discarded.size()) discarded.push_back(false);
    if (op != BlockOp::kDiscard || !discarded[block]) sequence.append(block, op);
    discarded[block] = op == BlockOp::kDiscard;
  });
  return sequence;
}

uint32_t model_capacity(Bytes size) {
  const uint64_t blocks = size.count / kBlockSize;
  if (blocks == 0 || blocks > kMaxModelItems) {
    throw UsageError(
        fmt::format("a model's cache must be from 4 KiB to 8 TiB, not {}", format_bytes(size)));
  }
  return static_cast<uint32_t>(blocks);
}

}  // namespace tenure
