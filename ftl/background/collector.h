#pragma once

#include <array>
#include <vector>

#include "base/large_array.h"
#include "ftl/background/destager.h"
#include "ftl/common/context.h"
#include "ftl/ssd/containers.h"
#include "ftl/ssd/flash.h"
#include "ftl/ssd/journal.h"
#include "ftl/store/appender.h"
#include "ftl/store/catalog.h"
#include "ftl/store/flash_reader.h"
#include "ftl/store/pinned_ranges.h"
#include "io/wait_queue.h"

namespace tenure {

/// Garbage collection: empties the containers that the policy picks. Each live block is copied
/// forward, evicted, or destaged and then evicted.
class Collector {
 public:
  Collector(Context& context, Flash& flash, Journal& journal, Containers& containers,
            Catalog& catalog, Appender& appender, FlashReader& reader, PinnedRanges& pinned,
            Destager& destager);

  /// Offers the containers that could not be emptied, and may be now, to the policy again.
  void retry_parked();

  /// Whether waiting for a free container would be in vain.
  [[nodiscard]] bool is_stuck() const;
  [[nodiscard]] bool is_busy() const;

  Task<> run();

 private:
  struct Parked {
    ContainerId id;
    Instant until;
    bool was_dirty = false;  ///< It is due sooner if destage cleans it.
  };

  [[nodiscard]] bool is_running() const { return !context_.stopping && !flash_.failed(); }
  [[nodiscard]] uint32_t candidates() const;
  [[nodiscard]] bool needs_space() const;
  Task<> reclaim(ContainerId id);
  Task<uint32_t> count_retained(ContainerId id);
  void judge(Slot slot, size_t position, Instant now);
  void select(Slot slot, size_t position);
  Task<> copy_selected(size_t count);
  Task<> destage_and_evict(Slot first, size_t count);
  void evict(Slot slot);

  Context& context_;
  Flash& flash_;
  Journal& journal_;
  Containers& containers_;
  Catalog& catalog_;
  Appender& appender_;
  FlashReader& reader_;
  PinnedRanges& pinned_;
  Destager& destager_;
  uint32_t headroom_;
  uint32_t copies_left_ = 0;  // For the victim at hand.
  uint32_t copies_selected_ = 0;
  bool reclaiming_ = false;
  std::vector<Parked> parked_;
  AlignedBuffer data_;
  std::array<BlockSource, kChunkBlocks> sources_{};
  std::array<Placement, kChunkBlocks> placements_{};
  std::vector<BlockKey> to_destage_;
};

}  // namespace tenure
