#pragma once

#include <cstdint>
#include <limits>
#include <vector>

namespace tenure {

enum class BlockOp : uint8_t { kRead, kWrite, kDiscard };

/// A position in a BlockSequence.
using Step = uint32_t;
inline constexpr Step kNoStep = std::numeric_limits<Step>::max();

/// A whole trace as accesses to single blocks, which are numbered from 0 without gaps.
struct BlockSequence {
  std::vector<uint32_t> blocks;
  std::vector<BlockOp> ops;
  uint32_t distinct_blocks = 0;

  void append(uint32_t block, BlockOp op) {
    blocks.push_back(block);
    ops.push_back(op);
    if (block >= distinct_blocks) distinct_blocks = block + 1;
  }
  [[nodiscard]] Step size() const { return static_cast<Step>(blocks.size()); }
};

}  // namespace tenure
