#pragma once

#include <vector>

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

struct DestageOutcome {
  static constexpr size_t kMaxFailedRanges = 1000;

  uint64_t written = 0;  ///< Blocks.
  RangeSet failed{kMaxFailedRanges};
  Status first_error;
};

/// Writes one set of dirty blocks to their disks: in address order, with their dirty neighbours,
/// and with one flush a disk. Only then do the blocks count as clean. One batch runs at a time.
class DestageBatch {
 public:
  static constexpr Bytes kBufferSize = 4_MiB;

  DestageBatch(Context& context, Journal& journal, VolumeTable& volumes, Catalog& catalog,
               FlashReader& reader);

  /// Sorts the keys. Blocks that are no longer dirty are passed over.
  Task<> run(std::vector<BlockKey>& keys, DestageOutcome& outcome);

 private:
  /// A block whose data was taken.
  struct Taken {
    BlockKey key;
    bool written = false;
  };

  /// The writes that have failed since the last success.
  struct Failing {
    uint32_t writes = 0;
    Duration time{0};
  };

  Task<> run_volume(Volume& volume, std::span<const BlockKey> keys);
  [[nodiscard]] bool may_join(BlockKey key, std::span<const BlockKey> asked) const;
  [[nodiscard]] BlockRange run_around(BlockKey key, BlockKey lowest,
                                      std::span<const BlockKey> asked) const;
  Task<> write_run(Volume& volume, BlockRange run, BufferPool::Lease buffer);
  Task<> write_blocks(Volume& volume, BlockRange range, std::span<std::byte> data);
  void record(BlockRange range, const Status& status);
  Task<> settle(Volume& volume, bool flushed);

  Context& context_;
  Journal& journal_;
  VolumeTable& volumes_;
  Catalog& catalog_;
  FlashReader& reader_;
  BufferPool buffers_;
  std::vector<Taken> taken_;
  DestageOutcome* outcome_ = nullptr;
  Failing failing_;
  uint64_t batches_ = 0;
};

}  // namespace tenure
