#include "ftl/check.h"

#include <algorithm>
#include <array>
#include <cerrno>

#include "base/checksum.h"
#include "base/log.h"
#include "ftl/common/block_range.h"
#include "ftl/common/range_set.h"
#include "ftl/common/stats.h"
#include "ftl/format/log_reader.h"
#include "ftl/shards/slices.h"
#include "io/buffer_pool.h"
#include "io/task_group.h"

namespace tenure {
namespace {

constexpr size_t kMaxListedRanges = 10000;
constexpr size_t kRunsUnderWay = 16;

void add_ranges(RangeList& sum, const RangeList& part) {
  sum.total += part.total;
  merge_extents(sum.ranges, part.ranges);
  sum.truncated |= part.truncated || sum.ranges.size() > kMaxListedRanges;
  sum.ranges.resize(std::min(sum.ranges.size(), kMaxListedRanges));
}

class Checker {
 public:
  Checker(Loop& loop, Device& flash, const Layout& layout, const LogImage& image)
      : loop_(loop),
        flash_(flash),
        layout_(layout),
        image_(image),
        buffers_(loop, blocks_to_bytes(kRunsUnderWay * kChunkBlocks)) {}

  void attach(Device& disk) {
    for (const auto& volume : image_.volumes) {
      if (volume && volume->record.identity == disk.info().identity)
        disks_[raw(volume->record.id)] = &disk;
    }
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

  void add_to(CheckReport& report) const {
    for (const auto& volume : image_.volumes) {
      if (!volume) continue;
      const VolumeRecord& record = volume->record;
      auto listed =
          std::ranges::find(report.volumes, record.identity, &CheckReport::Volume::identity);
      if (listed == report.volumes.end())
        listed = report.volumes.insert(listed, {record.name, record.identity, record.size});
      listed->cached += blocks_to_bytes(volume->cached);
      listed->dirty += blocks_to_bytes(volume->dirty);
      listed->compared = disks_[raw(record.id)] != nullptr;
    }
    add_ranges(report.dirty, list(dirty_));
    add_ranges(report.damaged_dirty, list(damaged_dirty_));
    add_ranges(report.damaged_clean, list(damaged_clean_));
    add_ranges(report.stale, list(stale_));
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
      bool intact = whole.ok() && crc32c(block_at(data, i)) == entry.value;
      for (size_t copy = 0; copy < flash_.copies() && !intact; ++copy) {
        const Status status =
            co_await flash_.read_copy(copy, layout_.slot_offset(first + i), block_at(data, i));
        intact = status.ok() && crc32c(block_at(data, i)) == entry.value;
      }
      if (entry.dirty) dirty_.add(entry.key());
      if (!intact) {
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

void note_unusable(CheckReport& report, const std::string& sentence) {
  if (std::ranges::count(report.unusable, sentence) == 0) report.unusable.push_back(sentence);
}

Task<Status> check_shard(Loop& loop, const Slices& slices, size_t shard,
                         const std::vector<Device*>& disks, CheckReport& report) {
  Result<Superblock> superblock = co_await slices.superblock_of(shard);
  if (!superblock.ok()) co_return superblock.status();
  Result<std::unique_ptr<LogImage>> read = co_await read_log(loop, slices.of(shard), *superblock);
  if (!read.ok()) co_return read.status();
  const LogImage& image = **read;
  Checker checker(loop, slices.of(shard), superblock->layout, image);
  for (Device* disk : disks) checker.attach(*disk);
  co_await checker.run();
  checker.add_to(report);
  report.damaged_superblocks += superblock->damaged_copies;
  report.clean_stop &= image.last.stopped;
  report.repaired_pages += image.repaired_pages;
  report.lost_pages += image.lost_pages;
  if (const Mirror* mirror = slices.mirror_of(shard)) {
    const Mirror::Copy& second = mirror->legs()[1];
    if (second.device != nullptr && second.state != Mirror::State::kInStep)
      note_unusable(report,
                    second.device->info().name + " is stale, and the next start rebuilds it");
  }
  co_return Status();
}

}  // namespace

Task<Result<CheckReport>> check_cache(Loop& loop, CacheMembers members,
                                      std::vector<Device*> disks) {
  CheckReport report{.id = members.id,
                     .data_size = members.plan.data_size(),
                     .container_size = members.plan.layouts[0].container_size,
                     .clean_stop = true};
  for (const Ssd& ssd : members.ssds) {
    if (ssd.device == nullptr)
      note_unusable(report, fmt::format("{} cannot be used: {}", ssd.name, ssd.trouble.message()));
  }
  Slices slices(std::vector(1, &loop), members);
  co_await slices.assemble();
  for (size_t shard = 0; shard < members.plan.shards(); ++shard) {
    if (slices.absence(shard).ok()) {
      const Status status = co_await check_shard(loop, slices, shard, disks, report);
      if (!status.ok() && members.plan.shards() == 1) co_return status;
      if (!status.ok())
        note_unusable(report, fmt::format("shard {} cannot be read: {}", shard, status.message()));
    } else if (members.has(members.plan.member_of(shard))) {
      note_unusable(report, slices.absence(shard).message());
    }
  }
  for (const Device* disk : disks) {
    if (std::ranges::count(report.volumes, disk->info().identity, &CheckReport::Volume::identity) >
        0)
      continue;
    co_return Status(ENXIO, fmt::format("the cache is not bound to {}: give one of its own disks",
                                        disk->info().name));
  }
  co_return report;
}

}  // namespace tenure
