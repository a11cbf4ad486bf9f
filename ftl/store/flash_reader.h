#pragma once

#include <cstdint>
#include <span>

#include "base/result.h"
#include "io/task.h"
#include "policies/policy.h"

namespace tenure {

struct Engine;

/// The most blocks that one step of a request, of reclaim or of destage works on: 1 MiB.
inline constexpr size_t kChunkBlocks = 256;

inline std::span<std::byte, kBlockSize> block_at(std::span<std::byte> blocks, size_t index) {
  return blocks.subspan(index * kBlockSize).first<kBlockSize>();
}

/// One block of a read. It has no initialisers, so that a large array of them costs nothing.
struct BlockSource {
  enum class State : uint8_t {
    kAbsent,
    kPinned,  ///< To be read from flash; its container cannot be erased until then.
    kLoaded,
    kBad,  ///< Unreadable, or not what was written.
  };

  State state;
  Slot slot;
  uint32_t checksum;
};

/// Reads cached blocks in two steps. The first fixes which data is meant, without waiting; the
/// second gets that data even if the block is overwritten, moved or evicted meanwhile.
class FlashReader {
 public:
  explicit FlashReader(Engine& engine) : engine_(engine) {}

  /// Copies a buffered block at once, and pins any other. Follow it with load().
  BlockSource locate(Slot slot, std::span<std::byte, kBlockSize> into);

  /// Reads and verifies the pinned blocks, neighbours in one I/O. Block i goes to block_at(i).
  Task<> load(std::span<BlockSource> sources, std::span<std::byte> data);

  /// Deals with a block that load() found bad. A clean one is dropped, as the disk has it; for a
  /// dirty one the result is EIO.
  Status give_up(BlockKey key, Slot slot);

 private:
  Task<> load_run(std::span<BlockSource> sources, std::span<std::byte> data);

  Engine& engine_;
};

}  // namespace tenure
