#include <algorithm>

#include "io/allocation.h"
#include "io/buffer_pool.h"
#include "io/null_device.h"
#include "io/task_group.h"
#include "tests/ftl/rig.h"
#include "tests/ftl/simulator/chaos_policy.h"
#include "tests/ftl/simulator/disk_model.h"

namespace tenure::testing {
namespace {

using namespace std::chrono_literals;

/// The sectors that fill_sectors() writes are zero in all their bytes or not in their first eight.
bool is_blank_sector(std::span<const std::byte> bytes, size_t at) {
  return std::ranges::all_of(bytes.subspan(at, 8),
                             [](std::byte each) { return each == std::byte{0}; });
}

/// A disk whose holes are its sectors of zeroes. Its answers are short, and slow to arrive.
class ThinDisk final : public Device {
 public:
  explicit ThinDisk(Rig& rig) : loop_(rig.loop), disk_(rig.disk()) {
    rig.backings[0].device = this;
  }

  [[nodiscard]] const DeviceInfo& info() const override { return disk_.info(); }
  Task<Status> read(Offset offset, std::span<std::byte> data) override {
    return disk_.read(offset, data);
  }
  Task<Status> write(Offset offset, std::span<const std::byte> data) override {
    return disk_.write(offset, data);
  }
  Task<Status> flush() override { return disk_.flush(); }
  Task<Status> discard(Extent extent) override {
    if (puts_discards_off) co_return Status();
    co_return co_await disk_.discard(extent);
  }
  Task<Status> write_zeroes(Extent extent, bool may_unmap) override {
    return disk_.write_zeroes(extent, may_unmap);
  }
  Task<Result<AllocationMap>> allocation(Extent extent) override {
    AllocationMap map;
    for (Offset at = extent.offset; at < extent.end() && map.size() < 12; at += 512_B) {
      const bool blank = is_blank_sector(disk_.contents(), at.value);
      append_run(map, {512_B, blank, blank});
    }
    co_await loop_.sleep(answer_time);
    co_return map;
  }

  Duration answer_time{0};
  bool puts_discards_off = false;

 private:
  Loop& loop_;
  SimDevice& disk_;
};

/// A letter for each block of the range: '.' for a hole, and '#' for data.
std::string picture_of(Rig& rig, uint64_t first, uint64_t blocks) {
  std::string picture;
  while (picture.size() < blocks) {
    const Extent rest = blocks_at(first + picture.size(), blocks - picture.size());
    for (const Allocation& run : rig.loop.run(rig.cache->allocation(rig.id(), rest, 3)).or_throw())
      picture.append(run.length.count / kBlockSize, run.hole && run.zero ? '.' : '#');
  }
  return picture;
}

/// Clients that change a volume and ask for its holes at once. A sector that no change has touched
/// during a question must be zero if the answer says so.
class HoleModel {
 public:
  HoleModel(Rig& rig, uint64_t seed)
      : rig_(rig),
        random_(seed),
        buffers_(rig.loop, 2_MiB),
        sectors_(rig.disk().contents().size() / kSectorSize) {}

  Task<> run(int requests) {
    TaskGroup clients(rig_.loop);
    for (int i = 0; i < requests; ++i) {
      co_await clients.wait_for_at_most(11);
      if (random_.chance(0.15)) {
        clients.spawn(ask());
      } else {
        clients.spawn(use(static_cast<uint32_t>(i + 1)));
      }
    }
    co_await clients.wait_for_at_most(0);
  }

  int lies = 0;
  int true_holes = 0;

 private:
  struct Sector {
    bool blank = true;
    int changes_under_way = 0;
    uint64_t changed_at = 0;
  };

  Extent some_extent(uint64_t unit, uint64_t most_units) {
    const uint64_t size = sectors_.size() * kSectorSize;
    const uint64_t offset = random_.below(size / unit) * unit;
    return {{offset}, {std::min((1 + random_.below(most_units)) * unit, size - offset)}};
  }

  std::span<Sector> sectors_of(Extent extent) {
    return std::span(sectors_).subspan(extent.offset.value / kSectorSize,
                                       extent.length.count / kSectorSize);
  }

  Task<> use(uint32_t version) {
    const uint64_t choice = random_.below(100);
    const bool writes = choice < 55;
    const uint64_t unit = writes && random_.chance(0.5) ? kSectorSize : kBlockSize;
    const Extent extent = some_extent(unit, writes ? 10 : 24);
    const BufferPool::Lease buffer = co_await buffers_.acquire(extent.length.count);
    if (choice >= 80) {
      const Status read = co_await rig_.cache->read(rig_.id(), extent.offset, buffer.span());
      EXPECT_OK(read);
      co_return;
    }
    for (Sector& sector : sectors_of(extent)) sector = {!writes, sector.changes_under_way + 1};
    fill_sectors(buffer.span(), extent.offset, version);
    Task<Status> change = writes        ? rig_.cache->write(rig_.id(), extent.offset, buffer.span())
                          : choice < 68 ? rig_.cache->discard(rig_.id(), extent)
                                        : rig_.cache->write_zeroes(rig_.id(), extent, true);
    const Status status = co_await change;
    EXPECT_OK(status);
    ++clock_;
    for (Sector& sector : sectors_of(extent))
      sector = {sector.blank, sector.changes_under_way - 1, clock_};
  }

  Task<> ask() {
    const Extent extent = some_extent(kSectorSize, 1024);
    const size_t most_runs = random_.chance(0.3) ? 1 : 16;
    const uint64_t asked_at = ++clock_;
    Result<AllocationMap> map = co_await rig_.cache->allocation(rig_.id(), extent, most_runs);
    EXPECT_OK(map.status());
    EXPECT_TRUE(!map->empty() && map->size() <= most_runs && length_of(*map) <= extent.length);
    Offset at = extent.offset;
    for (const Allocation& run : *map) {
      for (const Sector& sector : sectors_of({at, run.length})) {
        if (!(run.hole || run.zero) || sector.changes_under_way > 0 || sector.changed_at > asked_at)
          continue;
        ++(sector.blank ? true_holes : lies);
      }
      at += run.length;
      EXPECT_TRUE(at == extent.end() || at.value % kBlockSize == 0);
    }
  }

  Rig& rig_;
  Random random_;
  BufferPool buffers_;
  std::vector<Sector> sectors_;
  uint64_t clock_ = 0;
};

TEST(Holes, NoAnswerHidesDataWhateverRacesWithIt) {
  for (uint64_t seed = 0; seed < 12; ++seed) {
    SCOPED_TRACE(seed);
    Rig rig(seed % 6 == 5 ? Mode::kWriteThrough : Mode::kWriteBack,
            {.data = 256_KiB,
             .container = 32_KiB,
             .disk = 2_MiB,
             .shards = static_cast<uint32_t>(1 + seed % 3)});
    ThinDisk disk(rig);
    disk.answer_time = seed % 2 == 0 ? 200ms : 2ms;
    rig.flash.behaviour().max_latency = 1ms;
    rig.disk().behaviour().max_latency = 5ms;
    rig.options.policy = seed % 4 == 3 ? chaos_policy(seed) : online_policy("lru");
    ASSERT_OK(rig.open());
    HoleModel model(rig, seed);
    rig.loop.run(model.run(1200));
    EXPECT_EQ(model.lies, 0);
    EXPECT_GT(model.true_holes, 1000);
  }
}

TEST(Holes, DirtyBlocksAreDataAndCachedZeroesAreNot) {
  for (const uint32_t shards : {1, 3}) {
    Rig rig(Mode::kWriteBack, {.shards = shards});
    const ThinDisk disk(rig);
    rig.write_disk_directly(1, 2, 7);
    ASSERT_OK(rig.open());
    rig.read(0, 200);
    ASSERT_OK(rig.write(6, 5, 1));
    AlignedBuffer sector(kSectorSize);
    const Offset in_block_14{14 * kBlockSize + 1024};
    fill_sectors(sector.span(), in_block_14, 1);
    ASSERT_OK(rig.loop.run(rig.cache->write(rig.id(), in_block_14, sector.span())));
    const std::string expected = ".##...#####...#" + std::string(285, '.');
    EXPECT_EQ(rig.on_disk(6, 5), all(5, 0));
    EXPECT_EQ(picture_of(rig, 0, 300), expected);

    ASSERT_OK(rig.flush());
    ASSERT_OK(rig.crash_and_open());
    EXPECT_EQ(picture_of(rig, 0, 300), expected);
    ASSERT_OK(rig.loop.run(rig.cache->discard(rig.id(), blocks_at(2, 6))));
    EXPECT_EQ(picture_of(rig, 0, 16), ".#......###...#.");
  }
}

TEST(Holes, ACleanCopyOfWhatTheDiskDiscardsLaterIsData) {
  for (const Bytes dram : {0_B, 256_KiB}) {
    Rig rig;
    rig.options.dram = dram;
    ThinDisk disk(rig);
    disk.puts_discards_off = true;
    rig.write_disk_directly(0, 64, 1);
    ASSERT_OK(rig.open());
    ASSERT_OK(rig.loop.run(rig.cache->discard(rig.id(), blocks_at(0, 64))));
    ASSERT_EQ(rig.read(0, 40), all(40, 1));
    rig.write_disk_directly(0, 64, 0);
    EXPECT_EQ(picture_of(rig, 0, 64), std::string(40, '#') + std::string(24, '.'));
    EXPECT_EQ(rig.read(0, 40), all(40, 1));
  }
}

class EmptyDisk final : public NullDevice {
 public:
  using NullDevice::NullDevice;
  Task<Result<AllocationMap>> allocation(Extent extent) override {
    co_return AllocationMap(1, Allocation{extent.length, true, true});
  }
};

TEST(Holes, AnAnswerGoesFarWhereNothingWasCachedAndIsCutShortElsewhere) {
  SimLoop loop;
  const Layout layout = Layout::for_data(8_MiB, 256_KiB).or_throw();
  NullDevice flash("flash", layout.device_size());
  EmptyDisk disk("disk", 2048_GiB);
  MemoryLedger ledger;
  const CacheOptions options{.mode = Mode::kWriteBack, .policy = online_policy("lru")};
  const std::unique_ptr<Cache> cache =
      loop.run(Cache::open_blank(loop, flash, CachePlan::single(layout), {{"disk", &disk}}, options,
                                 ledger))
          .or_throw();
  const VolumeId id = cache->volumes().front();
  const AlignedBuffer block(kBlockSize);
  for (uint64_t i = 0; i < 64; ++i)
    ASSERT_OK(loop.run(cache->write(id, Offset{} + 64_MiB * i, block.span())));

  const auto answered = [&](Bytes from) {
    return length_of(loop.run(cache->allocation(id, {Offset{} + from, 1024_GiB}, 1000)).or_throw());
  };
  EXPECT_EQ(answered(0_B), 512_MiB);
  EXPECT_EQ(answered(4_GiB), 4_GiB);
  EXPECT_EQ(loop.run(cache->allocation(id, {Offset{} + 2048_GiB, 512_B}, 1)).status().code(),
            EINVAL);
}

}  // namespace
}  // namespace tenure::testing
