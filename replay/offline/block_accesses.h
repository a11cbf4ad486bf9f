#pragma once

#include <array>
#include <cstdint>
#include <unordered_map>
#include <vector>

#include "base/mode.h"
#include "policies/offline/block_sequence.h"
#include "replay/progress.h"
#include "replay/trace/trace.h"

namespace tenure {

/// Numbers block addresses from 0 in order of first appearance.
class BlockNumbers {
 public:
  uint32_t number(uint64_t address);
  /// Those of the addresses from `first` up to `end` that have a number.
  [[nodiscard]] std::vector<uint32_t> within(uint64_t first, uint64_t end) const;

 private:
  static constexpr uint64_t kGroup = 16;
  using Group = std::array<uint32_t, kGroup>;  // Each number plus one.

  std::unordered_map<uint64_t, Group> groups_;
  Group* last_group_ = nullptr;
  uint64_t last_key_ = 0;
  uint32_t count_ = 0;
};

/// What a model's cache sees of a read or write. One that may not be stored only invalidates.
constexpr BlockOp block_op(TraceOp op, Mode mode) {
  if (mode == Mode::kPassThrough) return BlockOp::kDiscard;
  if (op == TraceOp::kRead) return BlockOp::kRead;
  return mode == Mode::kWriteAround ? BlockOp::kDiscard : BlockOp::kWrite;
}

/// Calls `visit(block, op)` for each block of each request, numbering blocks in `numbers`.
template <typename Visit>
void for_each_block_access(const Trace& trace, Mode mode, BlockNumbers& numbers, Progress& progress,
                           Visit visit) {
  const std::unique_ptr<TraceSource> source = trace.read();
  uint64_t done = 0;
  for (TraceRequest request; source->next(request);) {
    if (request.op == TraceOp::kDiscard) {
      for (const uint32_t block : numbers.within(request.first_block(), request.end_block())) {
        visit(block, BlockOp::kDiscard);
      }
    }
    if (!request.moves_data()) continue;
    const BlockOp op = block_op(request.op, mode);
    for (uint64_t address = request.first_block(); address < request.end_block(); ++address) {
      visit(numbers.number(address), op);
    }
    progress.set(++done, trace.summary().requests);
  }
}

/// The number of distinct blocks. Throws Failure if a model could not hold them in memory.
uint32_t count_model_blocks(const Trace& trace);

/// Throws Failure, before it reads anything, if an offline model could not hold the trace.
BlockSequence read_block_sequence(const Trace& trace, Mode mode, BlockNumbers& numbers,
                                  Progress& progress);

/// The whole blocks of a model's cache. Throws UsageError for none, or for more than 2^31.
uint32_t model_capacity(Bytes size);

}  // namespace tenure
