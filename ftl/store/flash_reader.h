#pragma once

#include <cstdint>
#include <span>

#include "base/result.h"
#include "ftl/common/context.h"
#include "ftl/disks/volume_table.h"
#include "ftl/ssd/containers.h"
#include "ftl/ssd/flash.h"
#include "ftl/store/appender.h"
#include "ftl/store/catalog.h"
#include "io/task.h"
#include "policies/policy.h"

namespace tenure {

/// One block of a read. It has no initialisers, so that a large array of them costs nothing.
struct BlockSource {
  enum class State : uint8_t {
    kAbsent,
    kPinned,  ///< To be read from flash; its container cannot be erased until then.
    kLoaded,
    kBad,  ///< Unreadable, or not what was written.
  };

  State state;
  SectorMask valid;
  Slot slot;
  uint32_t checksum;
};

/// Reads cached blocks in two steps. The first fixes which data is meant, without waiting; the
/// second gets that data even if the block is overwritten, moved or evicted meanwhile.
class FlashReader {
 public:
  FlashReader(Context& context, Flash& flash, Containers& containers, VolumeTable& volumes,
              Catalog& catalog, Appender& appender)
      : context_(context),
        flash_(flash),
        containers_(containers),
        volumes_(volumes),
        catalog_(catalog),
        appender_(appender) {}

  /// Copies a buffered block at once, and pins any other. Follow it with load().
  BlockSource locate(Slot slot, std::span<std::byte, kBlockSize> into);

  /// Reads and verifies the pinned blocks, neighbours in one I/O. Block i goes to block_at(i).
  Task<> load(std::span<BlockSource> sources, std::span<std::byte> data);

  /// Deals with a block that load() found bad. A clean one is dropped, as the disk has it; for a
  /// dirty one the result is EIO.
  Status handle_bad_block(BlockKey key, Slot slot);

 private:
  Task<> load_run(std::span<BlockSource> sources, std::span<std::byte> data);

  Context& context_;
  Flash& flash_;
  Containers& containers_;
  VolumeTable& volumes_;
  Catalog& catalog_;
  Appender& appender_;
};

}  // namespace tenure
