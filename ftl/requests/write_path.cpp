#include "ftl/requests/write_path.h"

#include <algorithm>
#include <array>
#include <bitset>

#include "base/copy_bytes.h"
#include "ftl/requests/admissions.h"
#include "ftl/requests/disk_change.h"

namespace tenure {
namespace {

/// One step of a write, under an exclusive lock: plan, merge, absorb, write to the disk, admit. A
/// block is either absorbed as dirty data, or goes to the disk and may then be admitted as clean.
class BlockWrite {
 public:
  /// `blocks` has the client's bytes at their place within whole blocks. `scratch` is the same
  /// memory, writable, with one more block behind; it is empty if the step is aligned.
  BlockWrite(const Request& request, Extent step, std::span<const std::byte> blocks,
             std::span<std::byte> scratch)
      : request_(request),
        engine_(request.engine),
        volume_(request.volume),
        step_(step),
        range_(BlockRange::touched_by(volume_.id(), step)),
        blocks_(blocks),
        scratch_(scratch) {}

  Task<Status> run() {
    RangeLocks::Lock lock(engine_.request_locks, range_, RangeLocks::Kind::kExclusive);
    co_await lock.granted();
    engine_.waiting.forget(range_);
    plan();
    for (const size_t i : {size_t{0}, range_.count - 1}) {
      if (valid_[i] != SectorMask::kAll) TENURE_CO_TRY(merge(i));
      if (range_.count == 1) break;
    }
    drop_from_dram();
    if (writes_back_) co_await absorb();
    for (size_t begin = 0, end = 1; begin < range_.count; begin = end++) {
      if (stored_[begin]) continue;
      while (end < range_.count && !stored_[end]) ++end;
      Result<CopiesLeft> left = co_await write_to_disk(begin, end);
      if (!left.ok()) co_return left.status();
      co_await admit(begin, end, *left);
    }
    admit_to_dram();
    volume_.counters.block_writes += range_.count;
    co_return Status();
  }

 private:
  enum class Absorption : uint8_t { kDone, kLater, kNever };

  [[nodiscard]] BlockData data(size_t i) const {
    return blocks_.subspan(i * kBlockSize).first<kBlockSize>();
  }

  [[nodiscard]] Appender::Block block(size_t i, bool dirty) const {
    return {range_.first + i,         data(i), decisions_[i].placement(),
            WriteCause::kClientWrite, dirty,   valid_[i]};
  }

  /// Asks the policy about each block.
  void plan() {
    const Bytes cutoff = engine_.context.options.sequential_cutoff;
    const Bytes run = request_.run_before + (step_.end() - request_.extent.offset);
    writes_back_ = volume_.accepts_dirty();
    const bool streams = writes_back_ && cutoff.count > 0 && run > cutoff;
    const bool stores = engine_.is_caching(volume_) && volume_.mode() != Mode::kWriteAround;
    Accesses accesses(request_);
    size_t dirty_blocks = 0;
    for (size_t i = 0; i < range_.count; ++i) {
      const BlockKey key = range_.first + i;
      decisions_[i] = {};
      valid_[i] = to_write_[i] = sectors_within(step_, key.offset());
      if (!engine_.is_caching(volume_) || !volume_.is_cacheable(key)) continue;
      Access& access = accesses.to(key, engine_.catalog.find(key));
      // Writing around a dirty block costs a flush of the disk, so it stays dirty if it can.
      const bool dirty = access.slot && engine_.catalog[*access.slot].dirty;
      dirty_blocks += dirty ? 1 : 0;
      access.storable = stores && (!streams || dirty);
      decisions_[i] = Decision::ask(request_, access);
      const bool absorbs = dirty || !engine_.context.budget.limited();
      if (access.storable && writes_back_ && absorbs) decisions_[i].overrule(true);
    }
    Decision::settle(request_, std::span(decisions_).first(range_.count));
    if (writes_back_ && would_split_a_run(streams, dirty_blocks)) writes_back_ = false;
  }

  /// Whether only a part of a run would be absorbed. The disk would then seek past that part, and
  /// later back to it.
  [[nodiscard]] bool would_split_a_run(bool streams, size_t dirty_blocks) const {
    const WriteBudget& budget = engine_.context.budget;
    if (dirty_blocks == range_.count || !(streams || budget.limited())) return false;
    const bool continues = request_.run_before > 0_B || step_.offset != request_.extent.offset;
    if (continues && volume_.head() == step_.offset) return true;
    return dirty_blocks == 0 && !budget.allows(blocks_to_bytes(range_.count));
  }

  /// Adds what the cache holds of a partly written block. Only a disk that cannot write part of a
  /// block is read for the rest.
  Task<Status> merge(size_t i) {
    const BlockKey key = range_.first + i;
    const std::span<std::byte, kBlockSize> old = block_at(scratch_, range_.count);
    const bool needs_whole = volume_.disk().info().sector_size.count > kSectorSize;
    const bool dirty = engine_.catalog.find_dirty(key).has_value();
    if (!needs_whole && !dirty && !decisions_[i].to_flash && !decisions_[i].to_dram)
      co_return Status();
    Result<SectorMask> cached = co_await read_cached(key, ~valid_[i], old);
    if (!cached.ok()) co_return cached.status();
    take_sectors(i, *cached, old);
    if (needs_whole && valid_[i] != SectorMask::kAll) {
      TENURE_CO_TRY(volume_.read(key.offset(), old));
      take_sectors(i, SectorMask::kAll, old);
    }
    if (dirty || needs_whole) to_write_[i] = valid_[i];
    co_return Status();
  }

  void take_sectors(size_t i, SectorMask offered, BlockData from) {
    if (engine_.flash.holds_data())
      copy_sectors(offered & ~valid_[i], from.data(), block_at(scratch_, i).data());
    valid_[i] = valid_[i] | offered;
  }

  /// Returns the sectors that it has read: none, unless some are `wanted`.
  Task<Result<SectorMask>> read_cached(BlockKey key, SectorMask wanted,
                                       std::span<std::byte, kBlockSize> into) {
    const bool caching = engine_.is_caching(volume_);
    if (const std::optional<Frame> frame = engine_.dram.find(key); frame && caching) {
      if (engine_.flash.holds_data()) copy_bytes(engine_.dram.data(*frame), into);
      co_return SectorMask::kAll;
    }
    const std::optional<Slot> slot =
        caching ? engine_.catalog.find(key) : engine_.catalog.find_dirty(key);
    if (!slot || (engine_.catalog[*slot].valid & wanted) == SectorMask::kNone)
      co_return SectorMask::kNone;
    BlockSource source = engine_.reader.locate(*slot, into);
    co_await engine_.reader.load({&source, 1}, into);
    if (source.state == BlockSource::State::kLoaded) co_return source.valid;
    Status status = engine_.reader.handle_bad_block(key, *slot);
    if (!status.ok()) co_return status;
    co_return SectorMask::kNone;
  }

  /// Stores blocks as dirty. It waits a while for room, which is the back-pressure on writers,
  /// unless room cannot come. Blocks that it leaves go to the disk.
  Task<> absorb() {
    Loop& loop = engine_.context.loop;
    std::optional<Instant> deadline;
    for (size_t i = 0; i < range_.count; ++i) {
      Absorption absorption = try_absorb(i);
      while (absorption == Absorption::kLater) {
        if (!deadline) deadline = loop.now() + Destager::kLongestWaitForRoom;
        if (loop.now() >= *deadline) break;
        co_await engine_.context.progress.wait_until(*deadline);
        absorption = try_absorb(i);
      }
      stored_[i] = absorption == Absorption::kDone;
    }
    engine_.destager.of(volume_).wake();
  }

  Absorption try_absorb(size_t i) {
    if (!decisions_[i].to_flash || !volume_.accepts_dirty()) return Absorption::kNever;
    const std::optional<Slot> slot = engine_.catalog.find(range_.first + i);
    const bool free_of_cost = slot && engine_.appender.is_rewritable(*slot);
    if (!free_of_cost && !engine_.context.budget.allows(blocks_to_bytes(1)))
      return Absorption::kNever;
    if (!(slot && engine_.catalog[*slot].dirty) &&
        !engine_.destager.of(volume_).has_room(request_.now)) {
      engine_.destager.wake();
      return engine_.destager.of(volume_).is_stalled() ? Absorption::kNever : Absorption::kLater;
    }
    if (engine_.appender.try_append(block(i, true))) return Absorption::kDone;
    return engine_.collector.is_stuck() ? Absorption::kNever : Absorption::kLater;
  }

  Task<Result<CopiesLeft>> write_to_disk(size_t begin, size_t end) {
    const BlockRange blocks{range_.first + begin, end - begin};
    return change_disk(engine_, volume_,
                       {.extent = blocks.extent(),
                        .data = blocks_.subspan(begin * kBlockSize),
                        .sectors = std::span(to_write_).subspan(begin, blocks.count),
                        .spare_rewritable = true});
  }

  /// Stores clean copies of blocks that the disk has just taken.
  Task<> admit(size_t begin, size_t end, CopiesLeft left) {
    const bool caching = engine_.is_caching(volume_);
    const auto is_due = [&](size_t i) { return caching && decisions_[i].to_flash && !stored_[i]; };
    // Copies that the disk write spared are stale now. Replace or drop them all before any wait.
    for (size_t i = begin; i < end && left == CopiesLeft::kSome; ++i) {
      const std::optional<Slot> slot = engine_.catalog.find(range_.first + i);
      if (!slot) continue;
      if (is_due(i) && engine_.appender.is_rewritable(*slot)) {
        stored_[i] = engine_.appender.try_append(block(i, false));
      } else {
        engine_.catalog.drop(*slot, Departure::kOverwritten);
      }
    }
    Admissions admissions(engine_, Admissions::Patience::kAFewTurns);
    for (size_t i = begin; i < end; ++i) {
      if (is_due(i) && !admissions.offer(block(i, false)))
        co_await admissions.offer_again(block(i, false));
    }
  }

  void drop_from_dram() {
    for (size_t i = 0; i < range_.count && engine_.dram.enabled(); ++i)
      engine_.dram.remove(range_.first + i);
  }

  void admit_to_dram() {
    for (size_t i = 0; i < range_.count && engine_.dram.enabled(); ++i) {
      if (decisions_[i].to_dram && valid_[i] == SectorMask::kAll)
        engine_.dram.insert(range_.first + i, data(i));
    }
  }

  const Request& request_;
  Engine& engine_;
  Volume& volume_;
  Extent step_;
  BlockRange range_;
  std::span<const std::byte> blocks_;
  std::span<std::byte> scratch_;
  bool writes_back_ = false;
  std::array<SectorMask, kChunkBlocks> valid_;     // What `blocks_` has of each block.
  std::array<SectorMask, kChunkBlocks> to_write_;  // What the disk may lack of that.
  std::bitset<kChunkBlocks> stored_;               // The cache holds its new contents.
  std::array<Decision, kChunkBlocks> decisions_;
};

}  // namespace

Task<Status> write_step(const Request& request, Extent step, std::span<const std::byte> data) {
  BufferPool::Lease bounce;
  if (!request.is_aligned(step, data.data())) {
    const uint64_t blocks = BlockRange::touched_by(request.volume.id(), step).count;
    bounce =
        co_await request.engine.bounce.of(request.volume.id()).acquire((blocks + 1) * kBlockSize);
    if (request.engine.flash.holds_data()) {
      copy_bytes(data, bounce.span().subspan(step.offset.value % kBlockSize));
    }
    data = bounce.span();
  }
  BlockWrite write(request, step, data, bounce.span());
  co_return co_await write.run();
}

}  // namespace tenure
