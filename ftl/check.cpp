#include "ftl/check.h"

#include <algorithm>
#include <array>
#include <cerrno>

#include "base/checksum.h"
#include "base/log.h"
#include "ftl/common/block_range.h"
#include "ftl/common/range_set.h"
#include "ftl/format/log_reader.h"
#include "io/buffer_pool.h"
#include "io/task_group.h"

namespace tenure {
namespace {

constexpr size_t kMaxListedRanges = 10000;
constexpr size_t kRunsUnderWay = 16;

class Checker {
 public:
  Checker(Loop& loop, Device& flash, const Layout& layout, const LogImage& image)
      : loop_(loop),
        flash_(flash),
        layout_(layout),
        image_(image),
        buffers_(loop, blocks_to_bytes(kRunsUnderWay * kChunkBlocks)) {}

  Status attach(Device& disk) {
    for (const auto& volume : image_.volumes) {
      if (!volume || volume->record.identity != disk.info().identity) continue;
      disks_[raw(volume->record.id)] = &disk;
      return {};
    }
    return {ENXIO, fmt::format("the cache is not bound to {}: give one of its own disks",
                               disk.info().name)};
  }

  Task<> run() {
    TaskGroup runs(loop_);
    const BlockIndex& index = image_.index;
    for (uint64_t begin = 0, end = 1; begin < index.slots(); begin = end++) {
      if (!index[Slot{} + begin].used()) continue;
      while (end - begin < kChunkBlocks && end % layout_.slots_per_container() != 0 &&
             index[Slot{} + end].used()) {
        ++end;
      }
      co_await runs.wait_for_at_most(kRunsUnderWay - 1);
      BufferPool::Lease buffer = co_await buffers_.acquire((end - begin) * kBlockSize);
      runs.spawn(check_run(Slot{} + begin, std::move(buffer)));
    }
    co_await runs.wait_for_at_most(0);
  }

  void fill(CheckReport& report) const {
    for (const auto& volume : image_.volumes) {
      if (!volume) continue;
      const VolumeRecord& record = volume->record;
      report.volumes.push_back({record.name, record.identity, record.size,
                                blocks_to_bytes(volume->cached), blocks_to_bytes(volume->dirty),
                                disks_[raw(record.id)] != nullptr});
    }
    report.dirty = list(dirty_);
    report.damaged_dirty = list(damaged_dirty_);
    report.damaged_clean = list(damaged_clean_);
    report.stale = list(stale_);
  }

 private:
  [[nodiscard]] RangeList list(const RangeSet& set) const {
    const auto name_of = [this](VolumeId id) {
      return image_.volumes[raw(id)].value().record.name;
    };
    return {blocks_to_bytes(set.blocks()), set.extents(name_of), set.truncated()};
  }

  Task<> check_run(Slot first, BufferPool::Lease buffer) {
    const std::span<std::byte> data = buffer.span();
    const size_t count = data.size() / kBlockSize;
    const Status whole = co_await flash_.read(layout_.slot_offset(first), data);
    for (size_t i = 0; i < count; ++i) {
      const BlockIndex::Entry& entry = image_.index[first + i];
      Status status;
      if (!whole.ok())
        status = co_await flash_.read(layout_.slot_offset(first + i), block_at(data, i));
      if (entry.dirty) dirty_.add(entry.key());
      if (!status.ok() || crc32c(block_at(data, i)) != entry.value) {
        (entry.dirty ? damaged_dirty_ : damaged_clean_).add(entry.key());
      } else if (!entry.dirty) {
        co_await compare_with_disk(entry.key(), entry.valid, block_at(data, i));
      }
    }
  }

  // Blocks in a region that was being written are dropped at the next start, so they do not count.
  Task<> compare_with_disk(BlockKey key, SectorMask valid, std::span<const std::byte> cached) {
    Device* disk = disks_[raw(key.volume())];
    if (disk == nullptr || image_.in_doubt(key)) co_return;
    if (key.offset() + blocks_to_bytes(1) > Offset{} + disk->info().size) {
      stale_.add(key);
      co_return;
    }
    const BufferPool::Lease block = co_await disk_blocks_.acquire(kBlockSize);
    const Status status = co_await disk->read(key.offset(), block.span());
    zero_sectors(~valid, block_at(block.span(), 0));
    if (!status.ok() || !std::ranges::equal(block.span(), cached)) stale_.add(key);
  }

  Loop& loop_;
  Device& flash_;
  Layout layout_;
  const LogImage& image_;
  BufferPool buffers_;
  BufferPool disk_blocks_{loop_, blocks_to_bytes(kRunsUnderWay)};
  std::array<Device*, kMaxVolumes> disks_{};
  RangeSet dirty_{kMaxListedRanges};
  RangeSet damaged_dirty_{kMaxListedRanges};
  RangeSet damaged_clean_{kMaxListedRanges};
  RangeSet stale_{kMaxListedRanges};
};

}  // namespace

Task<Result<CheckReport>> check_cache(Loop& loop, Device& flash, std::vector<Device*> disks) {
  Result<Superblock> superblock = co_await read_superblock(flash);
  if (!superblock.ok()) co_return superblock.status();
  Result<std::unique_ptr<LogImage>> read = co_await read_log(flash, *superblock);
  if (!read.ok()) co_return read.status();
  const LogImage& image = **read;

  Checker checker(loop, flash, superblock->layout, image);
  for (Device* disk : disks) {
    if (Status status = checker.attach(*disk); !status.ok()) co_return status;
  }
  co_await checker.run();
  CheckReport report{.superblock = *superblock,
                     .clean_stop = image.last.stopped,
                     .repaired_pages = image.repaired_pages,
                     .lost_pages = image.lost_pages};
  checker.fill(report);
  co_return report;
}

}  // namespace tenure
