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
    plan();
    for (const size_t i : {size_t{0}, range_.count - 1}) {
      if (!whole_[i]) TENURE_CO_TRY(merge(i));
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
    return {range_.first + i, data(i), decisions_[i].placement(), WriteCause::kClientWrite, dirty};
  }

  /// Asks the policy about each block.
  void plan() {
    const Bytes cutoff = engine_.context.options.sequential_cutoff;
    const Bytes run = request_.run_before + (step_.end() - request_.extent.offset);
    writes_back_ = volume_.accepts_dirty();
    const bool streams = writes_back_ && cutoff.count > 0 && run > cutoff;
    const bool stores = engine_.is_caching() && engine_.context.mode != Mode::kWriteAround;
    whole_.set();
    for (const size_t i : {size_t{0}, range_.count - 1}) {
      whole_[i] = request_.part_of(range_.first + i).count == kBlockSize;
    }
    Accesses accesses(request_);
    for (size_t i = 0; i < range_.count; ++i) {
      const BlockKey key = range_.first + i;
      decisions_[i] = {};
      if (!engine_.is_caching() || !volume_.is_cacheable(key)) continue;
      Access& access = accesses.to(key, engine_.catalog.find(key));
      // Writing around a dirty block costs a flush of the disk, so it stays dirty if it can.
      const bool dirty = access.slot && engine_.catalog[*access.slot].dirty;
      access.storable = stores && (!streams || dirty);
      decisions_[i] = Decision::ask(request_, access);
      // Part of an uncached block takes a disk read to store, so only the policy may ask for that.
      const bool absorbs =
          dirty || (!engine_.context.budget.limited() && (whole_[i] || access.slot));
      decisions_[i].to_flash |= access.storable && writes_back_ && absorbs;
    }
  }

  /// Fills in the rest of a partly written block, where that is needed or wanted.
  Task<Status> merge(size_t i) {
    const BlockKey key = range_.first + i;
    const std::span<std::byte, kBlockSize> old = block_at(scratch_, range_.count);
    const bool must = volume_.disk().info().sector_size.count > kSectorSize;
    if (!must && !decisions_[i].to_flash && !decisions_[i].to_dram &&
        !engine_.catalog.find_dirty(key)) {
      co_return Status();
    }
    Result<bool> cached = co_await read_cached(key, old);
    if (!cached.ok()) co_return cached.status();
    if (!*cached) {
      const bool affordable = engine_.context.budget.allows(blocks_to_bytes(1));
      if (!must && !(decisions_[i].to_flash && affordable)) co_return Status();
      Status status = co_await volume_.read(key.offset(), old);
      if (!status.ok()) co_return must ? status : Status();
    }

    whole_[i] = true;
    if (!engine_.flash.holds_data()) co_return Status();
    const std::span<std::byte> merged = block_at(scratch_, i);
    const size_t from = std::max(step_.offset, key.offset()).value % kBlockSize;
    const size_t to = from + request_.part_of(key).count;
    copy_bytes(old.first(from), merged);
    copy_bytes(old.subspan(to), merged.subspan(to));
    co_return Status();
  }

  Task<Result<bool>> read_cached(BlockKey key, std::span<std::byte, kBlockSize> into) {
    const bool caching = engine_.is_caching();
    if (const std::optional<Frame> frame = engine_.dram.find(key); frame && caching) {
      if (engine_.flash.holds_data()) copy_bytes(engine_.dram.data(*frame), into);
      co_return true;
    }
    const std::optional<Slot> slot =
        caching ? engine_.catalog.find(key) : engine_.catalog.find_dirty(key);
    if (!slot) co_return false;
    BlockSource source = engine_.reader.locate(*slot, into);
    co_await engine_.reader.load({&source, 1}, into);
    if (source.state == BlockSource::State::kLoaded) co_return true;
    Status status = engine_.reader.handle_bad_block(key, *slot);
    if (!status.ok()) co_return status;
    co_return false;
  }

  /// Stores blocks as dirty. It waits for room, which is the back-pressure on writers, unless room
  /// cannot come. Blocks that it leaves go to the disk.
  Task<> absorb() {
    for (size_t i = 0; i < range_.count; ++i) {
      Absorption absorption = try_absorb(i);
      while (absorption == Absorption::kLater) {
        co_await engine_.context.progress.wait();
        absorption = try_absorb(i);
      }
      stored_[i] = absorption == Absorption::kDone;
    }
    engine_.destager.wake();
  }

  Absorption try_absorb(size_t i) {
    if (!decisions_[i].to_flash || !whole_[i] || !volume_.accepts_dirty())
      return Absorption::kNever;
    const std::optional<Slot> slot = engine_.catalog.find(range_.first + i);
    const bool free_of_cost = slot && engine_.appender.is_rewritable(*slot);
    if (!free_of_cost && !engine_.context.budget.allows(blocks_to_bytes(1)))
      return Absorption::kNever;
    if (!(slot && engine_.catalog[*slot].dirty) && !engine_.destager.has_room(request_.now)) {
      engine_.destager.wake();
      return engine_.destager.is_stalled() ? Absorption::kNever : Absorption::kLater;
    }
    if (engine_.appender.try_append(block(i, true))) return Absorption::kDone;
    return engine_.collector.is_stuck() ? Absorption::kNever : Absorption::kLater;
  }

  Task<Result<CopiesLeft>> write_to_disk(size_t begin, size_t end) {
    const Offset origin = range_.first.offset();
    const Offset from = whole_[begin] ? origin + blocks_to_bytes(begin)
                                      : std::max(step_.offset, origin + blocks_to_bytes(begin));
    const Offset to = whole_[end - 1] ? origin + blocks_to_bytes(end)
                                      : std::min(step_.end(), origin + blocks_to_bytes(end));
    return change_disk(engine_, volume_,
                       {.extent = {from, to - from},
                        .data = blocks_.subspan((from - origin).count, (to - from).count),
                        .spare_rewritable = true});
  }

  /// Stores clean copies of blocks that the disk has just taken.
  Task<> admit(size_t begin, size_t end, CopiesLeft left) {
    const bool caching = engine_.is_caching();
    const auto is_due = [&](size_t i) {
      return caching && decisions_[i].to_flash && whole_[i] && !stored_[i];
    };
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
      if (decisions_[i].to_dram && whole_[i]) engine_.dram.insert(range_.first + i, data(i));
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
  std::bitset<kChunkBlocks> whole_;   // All of the block's new contents are at hand.
  std::bitset<kChunkBlocks> stored_;  // The cache holds its new contents.
  std::array<Decision, kChunkBlocks> decisions_;
};

}  // namespace

Task<Status> write_step(const Request& request, Extent step, std::span<const std::byte> data) {
  BufferPool::Lease bounce;
  if (!request.is_aligned(step, data.data())) {
    const uint64_t blocks = BlockRange::touched_by(request.volume.id(), step).count;
    bounce = co_await request.engine.bounce.acquire((blocks + 1) * kBlockSize);
    if (request.engine.flash.holds_data()) {
      copy_bytes(data, bounce.span().subspan(step.offset.value % kBlockSize));
    }
    data = bounce.span();
  }
  BlockWrite write(request, step, data, bounce.span());
  co_return co_await write.run();
}

}  // namespace tenure
