#pragma once

#include <algorithm>
#include <optional>
#include <vector>

#include "ftl/background/destage_planner.h"
#include "ftl/background/dirty_limit.h"
#include "ftl/common/context.h"
#include "ftl/common/range_lock.h"
#include "ftl/common/range_set.h"
#include "ftl/disks/volume_table.h"
#include "ftl/ssd/journal.h"
#include "ftl/store/catalog.h"
#include "ftl/store/flash_reader.h"
#include "io/buffer_pool.h"
#include "io/task_group.h"

namespace tenure {

/// What went wrong in a number of batches.
struct DestageFailures {
  RangeSet blocks{WriteOutReport::kMaxFailed};
  Status first_error;
  bool disk_is_gone = false;  ///< Further blocks are counted as failed without being tried.
};

/// Writes dirty blocks of one volume to its disk: in address order, with their dirty neighbours,
/// and with one flush. Only then do the blocks count as clean. One batch runs at a time.
class DestageBatch {
 public:
  /// Of one volume. The volumes of all shards share 3 MiB, but each can hold one step.
  static Bytes buffer_size(const CacheShape& shape, size_t volumes) {
    return shape.share_of(3_MiB / std::max<size_t>(1, volumes), blocks_to_bytes(kChunkBlocks));
  }

  DestageBatch(Context& context, Journal& journal, VolumeTable& volumes, Catalog& catalog,
               FlashReader& reader, Volume& volume);

  /// Takes from the plan what the disk can write in a fraction of a second, so that room comes in
  /// small steps. Blocks that are no longer dirty are passed over.
  Task<BatchFigures> run(DestagePlan& plan, DestageFailures& failures);

 private:
  /// Blocks whose data was taken.
  struct Taken {
    BlockRange range;
    bool written = false;
  };

  /// The writes that have failed since the last success.
  struct Failing {
    uint32_t writes = 0;
    Duration time{0};
  };

  Task<> write_plan(DestagePlan& plan);
  [[nodiscard]] bool is_full() const;
  [[nodiscard]] BlockKey start_of_run(BlockKey key, BlockKey lowest) const;
  [[nodiscard]] BlockRange piece_from(BlockKey first) const;
  Task<> write_piece(BlockRange piece, BufferPool::Lease buffer, uint64_t turn);
  Task<Status> complete_blocks(BlockKey first, std::span<SectorMask> valid,
                               std::span<std::byte> data);
  Task<> write_blocks(BlockKey first, std::span<SectorMask> valid, std::span<std::byte> data);
  void record(BlockRange range, const Status& status);
  Task<> settle(bool flushed);

  Context& context_;
  Journal& journal_;
  VolumeTable& volumes_;
  Catalog& catalog_;
  FlashReader& reader_;
  Volume& volume_;
  std::optional<BufferPool> buffers_;  // Its own, since a disk that hangs keeps them.
  std::vector<Taken> taken_;
  DestageFailures* failures_ = nullptr;
  BatchFigures figures_;
  Failing failing_;
  Instant started_;
  uint64_t blocks_begun_ = 0;
  uint64_t most_runs_;
  uint64_t batches_ = 0;
  // Pieces are read from flash side by side, and take turns to reach the disk in order.
  uint64_t next_turn_ = 0;
  uint64_t current_turn_ = 0;
  WaitQueue turn_ended_;
};

}  // namespace tenure
