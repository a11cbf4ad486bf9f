#pragma once

#include <string_view>

#include "base/random.h"
#include "policies/offline/block_sequence.h"

namespace tenure {

/// A lower-case letter reads that block, and a capital writes it.
inline BlockSequence spelled(std::string_view letters) {
  BlockSequence sequence;
  for (const char letter : letters) {
    const bool read = letter >= 'a';
    sequence.append(letter - (read ? 'a' : 'A'), read ? BlockOp::kRead : BlockOp::kWrite);
  }
  return sequence;
}

/// Skewed towards low blocks. A tenth of the changes are discards.
inline BlockSequence random_sequence(Random& random, Step length, uint32_t blocks,
                                     double change_share) {
  BlockSequence sequence;
  for (Step step = 0; step < length; ++step) {
    const BlockOp change = random.chance(0.1) ? BlockOp::kDiscard : BlockOp::kWrite;
    const auto block = static_cast<uint32_t>(random.below(1 + random.below(blocks * 2)) % blocks);
    sequence.append(block, random.chance(change_share) ? change : BlockOp::kRead);
  }
  return sequence;
}

}  // namespace tenure
