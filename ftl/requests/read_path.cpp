#include "ftl/requests/read_path.h"

#include <algorithm>
#include <array>
#include <bit>
#include <optional>

#include "base/copy_bytes.h"
#include "ftl/requests/admissions.h"
#include "ftl/requests/read_around.h"
#include "ftl/requests/streaming.h"

namespace tenure {
namespace {

/// Memory for one disk read. It never waits: a slow disk's reads may hold all of the pool.
class FillBuffer {
 public:
  FillBuffer(BufferPool& pool, size_t blocks) {
    if (blocks == 0) return;
    lease_ = pool.try_acquire(blocks * kBlockSize);
    if (!lease_) own_ = AlignedBuffer(blocks * kBlockSize);
    span_ = lease_ ? lease_.span() : own_.span();
  }
  [[nodiscard]] std::span<std::byte> span() const { return span_; }

 private:
  BufferPool::Lease lease_;
  AlignedBuffer own_;
  std::span<std::byte> span_;
};

/// One step of a read: plan, load what is cached, fetch the rest with one disk read, admit. Its
/// lock keeps writers away until the end, so a slow fill can never land on top of a later write.
class BlockRead {
 public:
  /// `data` is for whole blocks. The arrays are left as they are, so that a request pays only for
  /// the entries that it uses.
  BlockRead(const Request& request, Extent step, std::span<std::byte> data)
      : request_(request),
        engine_(request.engine),
        step_(step),
        range_(BlockRange::touched_by(request.volume.id(), step)),
        data_(data) {}

  Task<Status> run(Admissions::Patience patience) {
    RangeLocks::Lock lock(engine_.request_locks, range_, RangeLocks::Kind::kShared);
    co_await lock.granted();
    plan();

    Status status;
    if (misses_ == 0) {
      co_await engine_.reader.load(sources(), data_);
    } else if (ReadAround::applies_to(request_)) {
      status = co_await load_and_read_around();
    } else {
      status = co_await load_and_fetch(extent_to_fetch(true));
    }
    for (size_t i = 0; i < range_.count && status.ok(); ++i) {
      if (sources_[i].state == BlockSource::State::kBad) status = co_await replace_bad(i);
    }
    if (!status.ok()) co_return status;

    count();
    if (may_admit_ && engine_.is_caching(request_.volume)) co_await admit(patience);
    co_return Status();
  }

  /// After a failure: whether the disk was asked for blocks that flash has. If so, another run()
  /// takes them from flash.
  bool stop_streaming() {
    may_stream_ = false;
    misses_ = 0;
    return streamed_;
  }

 private:
  static constexpr BlockSource kFromMemory = {.state = BlockSource::State::kLoaded,
                                              .valid = SectorMask::kAll};

  std::span<BlockSource> sources() { return std::span(sources_).first(range_.count); }
  [[nodiscard]] Offset offset_of(size_t i) const { return (range_.first + i).offset(); }
  [[nodiscard]] size_t index_of(Offset offset) const {
    return (offset - offset_of(0)).count / kBlockSize;
  }
  [[nodiscard]] bool is_wanted(size_t i) const {
    return decisions_[i].to_flash || decisions_[i].to_dram;
  }

  [[nodiscard]] SectorMask needed(size_t i) const {
    const bool whole =
        request_.kind == Access::Kind::kPrefetch && request_.volume.is_cacheable(range_.first + i);
    return whole ? SectorMask::kAll : sectors_within(step_, offset_of(i));
  }

  void plan() {
    const bool caching = engine_.is_caching(request_.volume);
    const std::optional<BlockKey> stream =
        caching && may_stream_ ? streamed_from(request_, step_) : std::nullopt;
    Accesses accesses(request_);
    for (size_t i = 0; i < range_.count; ++i) {
      const BlockKey key = range_.first + i;
      const SectorMask need = needed(i);
      const std::optional<Slot> slot =
          caching ? engine_.catalog.find(key) : engine_.catalog.find_dirty(key);
      const bool on_flash = slot && covers(engine_.catalog[*slot].valid, need);
      const std::optional<Frame> frame = caching ? engine_.dram.find(key) : std::nullopt;
      const bool waited =
          caching && !on_flash && !frame && engine_.waiting.read(key, block_at(data_, i));
      const bool streamed =
          stream && key >= *stream && on_flash && !frame && !engine_.catalog[*slot].dirty;
      streamed_ |= streamed;
      decisions_[i] = {};
      if (caching && request_.volume.is_cacheable(key)) {
        Access& access = accesses.to(key, on_flash ? slot : std::nullopt);
        access.needs_disk = streamed || (!on_flash && !frame && !waited);
        decisions_[i] = Decision::ask(request_, access);
        if (on_flash) decisions_[i].overrule(false);
        may_admit_ |= !on_flash || streamed || decisions_[i].to_dram || frame;
      }
      sources_[i] =
          waited ? kFromMemory : locate(streamed ? std::nullopt : slot, frame, block_at(data_, i));
      valid_[i] = sources_[i].valid;
      missing_[i] = need & ~valid_[i];
      misses_ += missing_[i] != SectorMask::kNone ? 1 : 0;
    }
    if (may_admit_) Decision::settle(request_, std::span(decisions_).first(range_.count));
  }

  BlockSource locate(std::optional<Slot> slot, std::optional<Frame> frame,
                     std::span<std::byte, kBlockSize> into) {
    const bool for_client = request_.kind == Access::Kind::kRead;
    if (frame) {
      if (engine_.flash.holds_data()) copy_bytes(engine_.dram.data(*frame), into);
      if (for_client) ++engine_.flash.counters.dram_block_hits;
      return kFromMemory;
    }
    if (!slot) return {.state = BlockSource::State::kAbsent};
    return engine_.reader.locate(*slot, into);
  }

  /// From the first missing sector to the last. With `to_keep` it grows to whole blocks where those
  /// are wanted, but a read that continues a run starts exactly where the disk left off.
  [[nodiscard]] Extent extent_to_fetch(bool to_keep) const {
    size_t first = 0;
    size_t last = range_.count - 1;
    while (missing_[first] == SectorMask::kNone) ++first;
    while (missing_[last] == SectorMask::kNone) --last;
    const bool continues = request_.run_before.count > 0;
    const SectorMask head =
        missing_[first] |
        (to_keep && is_wanted(first) && !continues ? ~valid_[first] : SectorMask::kNone);
    const SectorMask tail =
        missing_[last] | (to_keep && is_wanted(last) ? ~valid_[last] : SectorMask::kNone);
    const Offset from = offset_of(first) + Bytes{kSectorSize * std::countr_zero(raw(head))};
    const Offset to = offset_of(last) + Bytes{kSectorSize * std::bit_width(raw(tail))};
    return in_disk_sectors({from, to - from});
  }

  [[nodiscard]] Extent in_disk_sectors(Extent extent) const {
    if (request_.volume.disk().info().sector_size.count == kSectorSize) return extent;
    return BlockRange::touched_by(request_.volume.id(), extent).extent();
  }

  Task<Status> load_and_read_around() {
    const Extent missing = extent_to_fetch(false);
    ReadAround around(request_, missing);
    if (!around.grows()) co_return co_await load_and_fetch(around.extent());

    TaskGroup disk(engine_.context.loop);
    disk.spawn(around.read());
    co_await engine_.reader.load(sources(), data_);
    const Status status = co_await disk.join();
    if (!status.ok()) co_return co_await fetch_only_missing();
    const BlockRange blocks = BlockRange::touched_by(request_.volume.id(), missing);
    const Offset from = std::max(around.extent().offset, blocks.first.offset());
    take({from, blocks.extent().end() - from}, around.data_from(blocks.first));
    co_await around.keep();
    co_return Status();
  }

  Task<Status> load_and_fetch(Extent extent) {
    const BlockRange blocks = BlockRange::touched_by(request_.volume.id(), extent);
    const size_t first = index_of(extent.offset);
    const bool spans_cached =
        std::ranges::any_of(std::span(valid_).subspan(first, blocks.count),
                            [](SectorMask valid) { return valid != SectorMask::kNone; });
    const FillBuffer aside(engine_.fills, spans_cached ? blocks.count : 0);
    const std::span<std::byte> into =
        spans_cached ? aside.span() : data_.subspan(first * kBlockSize);

    Status status;
    if (misses_ == range_.count && !spans_cached) {
      status = co_await read_disk(extent, into);
    } else {
      TaskGroup disk(engine_.context.loop);
      disk.spawn(read_disk(extent, into));
      co_await engine_.reader.load(sources(), data_);
      status = co_await disk.join();
    }
    if (status.ok()) {
      take(extent, into);
      co_return status;
    }
    if (in_disk_sectors(*runs_missing().next()) == extent) co_return status;
    co_return co_await fetch_only_missing();
  }

  [[nodiscard]] SectorRuns runs_missing() const {
    return {offset_of(0), std::span(missing_).first(range_.count)};
  }

  /// After an error, which may lie in a sector that nobody asked for, or that the cache has.
  Task<Status> fetch_only_missing() {
    SectorRuns runs = runs_missing();
    while (const std::optional<Extent> run = runs.next())
      TENURE_CO_TRY(fetch(in_disk_sectors(*run)));
    co_return Status();
  }

  /// `into` begins with the block that the extent begins in.
  Task<Status> read_disk(Extent extent, std::span<std::byte> into) {
    return request_.volume.read(
        extent.offset, into.subspan(extent.offset.value % kBlockSize, extent.length.count));
  }

  /// Takes from what read_disk() gave the sectors that the cache lacks. Cached ones may be newer.
  void take(Extent extent, std::span<const std::byte> from) {
    const size_t first = index_of(extent.offset);
    const bool copies = engine_.flash.holds_data() && from.data() != block_at(data_, first).data();
    for (size_t i = first; offset_of(0) + blocks_to_bytes(i) < extent.end(); ++i) {
      const SectorMask fresh = sectors_within(extent, offset_of(i)) & ~valid_[i];
      if (copies) copy_sectors(fresh, &from[(i - first) * kBlockSize], block_at(data_, i).data());
      valid_[i] = valid_[i] | fresh;
    }
  }

  Task<Status> fetch(Extent extent) {
    const FillBuffer aside(engine_.fills,
                           BlockRange::touched_by(request_.volume.id(), extent).count);
    TENURE_CO_TRY(read_disk(extent, aside.span()));
    take(extent, aside.span());
    co_return Status();
  }

  Task<Status> replace_bad(size_t i) {
    const SectorMask need = needed(i);
    Status status = engine_.reader.handle_bad_block(range_.first + i, sources_[i].slot);
    valid_[i] = SectorMask::kNone;
    missing_[i] = need;
    if (status.ok())
      status = co_await fetch(in_disk_sectors(SectorRuns(offset_of(i), {&need, 1}).next().value()));
    co_return status;
  }

  void count() {
    if (request_.kind != Access::Kind::kRead) return;
    VolumeCounters& counters = request_.volume.counters;
    counters.block_reads += range_.count;
    for (size_t i = 0; i < range_.count; ++i) {
      const Bytes part = request_.part_of(range_.first + i);
      counters.read_bytes += part;
      if (missing_[i] != SectorMask::kNone) continue;
      ++counters.block_read_hits;
      counters.read_hit_bytes += part;
    }
  }

  Task<> admit(Admissions::Patience patience) {
    Admissions admissions(engine_, patience);
    for (size_t i = 0; i < range_.count; ++i) {
      const Appender::Block block{.key = range_.first + i,
                                  .data = block_at(data_, i),
                                  .placement = decisions_[i].placement(),
                                  .valid = valid_[i]};
      if (decisions_[i].to_dram && block.valid == SectorMask::kAll) {
        engine_.dram.insert(block.key, block.data);
      } else {
        engine_.dram.remove(block.key);
      }
      // Another reader of the same block may have been first.
      if (decisions_[i].to_flash && !engine_.catalog.rules_out(block.key, block.valid) &&
          !admissions.offer(block)) {
        co_await admissions.offer_again(block);
      }
      if (engine_.waiting.enabled()) leave_rest_waiting(i);
    }
  }

  /// A block waits in RAM no longer once it has been read. But where only a part was asked for,
  /// the rest was read around too.
  void leave_rest_waiting(size_t i) {
    const BlockKey key = range_.first + i;
    const auto is_on_flash = [&] {
      const std::optional<Slot> slot = engine_.catalog.find(key);
      return slot && engine_.catalog[*slot].valid == SectorMask::kAll;
    };
    if (needed(i) == SectorMask::kAll || valid_[i] != SectorMask::kAll || is_on_flash()) {
      engine_.waiting.remove(key);
    } else if (!engine_.waiting.holds(key) && engine_.is_caching(request_.volume) &&
               engine_.waiting.make_room()) {
      engine_.waiting.add(key, block_at(data_, i), WaitingBlocks::Ticket::kUnwanted);
    }
  }

  const Request& request_;
  Engine& engine_;
  Extent step_;
  BlockRange range_;
  std::span<std::byte> data_;
  size_t misses_ = 0;
  bool may_admit_ = false;
  bool may_stream_ = true;
  bool streamed_ = false;
  std::array<BlockSource, kChunkBlocks> sources_;
  std::array<Decision, kChunkBlocks> decisions_;
  std::array<SectorMask, kChunkBlocks> valid_;    // What `data_` has, or is about to load.
  std::array<SectorMask, kChunkBlocks> missing_;  // What was asked for and not cached.
};

}  // namespace

Task<Status> read_step(const Request& request, Extent step, std::span<std::byte> data) {
  const BlockRange range = BlockRange::touched_by(request.volume.id(), step);
  BufferPool::Lease bounce;
  if (!request.is_aligned(step, data.data())) {
    bounce =
        co_await request.engine.bounce.of(request.volume.id()).acquire(range.count * kBlockSize);
  }
  BlockRead read(request, step, bounce ? bounce.span() : data);
  Status status = co_await read.run(Admissions::Patience::kAFewTurns);
  if (!status.ok() && read.stop_streaming())
    status = co_await read.run(Admissions::Patience::kAFewTurns);
  if (status.ok() && bounce && request.engine.flash.holds_data()) {
    copy_bytes(bounce.span().subspan(step.offset.value % kBlockSize, data.size()), data);
  }
  co_return status;
}

Task<Status> prefetch_step(const Request& request, Extent step) {
  const BlockRange range = BlockRange::touched_by(request.volume.id(), step);
  const BufferPool::Lease buffer =
      co_await request.engine.bounce.of(request.volume.id()).acquire(range.count * kBlockSize);
  BlockRead read(request, step, buffer.span());
  co_return co_await read.run(Admissions::Patience::kUntilStuck);
}

}  // namespace tenure
