#include "ftl/requests/read_path.h"

#include <algorithm>
#include <array>
#include <optional>

#include "base/copy_bytes.h"
#include "ftl/requests/admissions.h"

namespace tenure {
namespace {

/// Reads whole blocks. Its lock keeps writers away until the misses are admitted, so a slow fill
/// can never land on top of a later write.
class BlockRead {
 public:
  // The arrays are left as they are: a request pays only for the entries that it uses.
  BlockRead(const Request& request, BlockRange range, std::span<std::byte> data)
      : request_(request), engine_(request.engine), range_(range), data_(data) {}

  Task<Status> run(Admissions::Patience patience) {
    RangeLocks::Lock lock(engine_.request_locks, range_, RangeLocks::Kind::kShared);
    co_await lock.granted();
    plan();

    Status status;
    if (misses_ == 0) {
      co_await engine_.reader.load(sources(), data_);
    } else if (misses_ == range_.count) {
      status = co_await read_disk(0, range_.count);
    } else {
      status = co_await read_both();
    }
    for (size_t i = 0; i < range_.count && status.ok(); ++i) {
      if (sources_[i].state == BlockSource::State::kBad) status = co_await replace_bad(i);
    }
    if (!status.ok()) co_return status;

    count();
    if (may_admit_ && engine_.is_caching()) co_await admit(patience);
    co_return Status();
  }

 private:
  std::span<BlockSource> sources() { return std::span(sources_).first(range_.count); }

  void plan() {
    const bool caching = engine_.is_caching();
    Accesses accesses(request_);
    for (size_t i = 0; i < range_.count; ++i) {
      const BlockKey key = range_.first + i;
      const std::optional<Slot> slot =
          caching ? engine_.catalog.find(key) : engine_.catalog.find_dirty(key);
      std::optional<Frame> frame;
      decisions_[i] = {};
      if (caching && request_.volume.is_cacheable(key)) {
        const Access& access = accesses.to(key, slot);
        decisions_[i] = Decision::ask(request_, access);
        decisions_[i].to_flash &= !slot;
        frame = access.frame;
        may_admit_ |= decisions_[i].to_flash || decisions_[i].to_dram || frame;
      }
      sources_[i] = locate(slot, frame, block_at(data_, i));
      misses_ += sources_[i].state == BlockSource::State::kAbsent ? 1 : 0;
    }
  }

  BlockSource locate(std::optional<Slot> slot, std::optional<Frame> frame,
                     std::span<std::byte, kBlockSize> into) {
    const bool for_client = request_.kind == Access::Kind::kRead;
    if (frame) {
      if (engine_.flash.holds_data()) copy_bytes(engine_.dram.data(*frame), into);
      if (for_client) ++engine_.flash.counters.dram_block_hits;
      return {.state = BlockSource::State::kLoaded};
    }
    if (!slot) return {.state = BlockSource::State::kAbsent};
    return engine_.reader.locate(*slot, into);
  }

  Task<Status> read_disk(size_t begin, size_t end) {
    const Offset offset = (range_.first + begin).offset();
    const Bytes length =
        std::min(blocks_to_bytes(end - begin), Offset{} + request_.volume.size() - offset);
    return request_.volume.read(offset, data_.subspan(begin * kBlockSize, length.count));
  }

  Task<Status> read_both() {
    TaskGroup reads(engine_.context.loop);
    for (size_t begin = 0, end = 1; begin < range_.count; begin = end++) {
      if (sources_[begin].state != BlockSource::State::kAbsent) continue;
      while (end < range_.count && sources_[end].state == BlockSource::State::kAbsent) ++end;
      reads.spawn(read_disk(begin, end));
    }
    co_await engine_.reader.load(sources(), data_);
    co_return co_await reads.join();
  }

  Task<Status> replace_bad(size_t i) {
    Status status = engine_.reader.handle_bad_block(range_.first + i, sources_[i].slot);
    sources_[i].state = BlockSource::State::kAbsent;
    if (status.ok()) status = co_await read_disk(i, i + 1);
    co_return status;
  }

  void count() {
    if (request_.kind != Access::Kind::kRead) return;
    VolumeCounters& counters = request_.volume.counters;
    counters.block_reads += range_.count;
    for (size_t i = 0; i < range_.count; ++i) {
      const Bytes part = request_.part_of(range_.first + i);
      counters.read_bytes += part;
      if (sources_[i].state != BlockSource::State::kLoaded) continue;
      ++counters.block_read_hits;
      counters.read_hit_bytes += part;
    }
  }

  Task<> admit(Admissions::Patience patience) {
    Admissions admissions(engine_, patience);
    for (size_t i = 0; i < range_.count; ++i) {
      const Appender::Block block{range_.first + i, block_at(data_, i), decisions_[i].placement()};
      if (decisions_[i].to_dram) {
        engine_.dram.insert(block.key, block.data);
      } else {
        engine_.dram.remove(block.key);
      }
      // Another reader of the same block may have been first.
      if (!decisions_[i].to_flash || engine_.catalog.find(block.key)) continue;
      if (!admissions.offer(block)) co_await admissions.offer_again(block);
    }
  }

  const Request& request_;
  Engine& engine_;
  BlockRange range_;
  std::span<std::byte> data_;
  size_t misses_ = 0;
  bool may_admit_ = false;
  std::array<BlockSource, kChunkBlocks> sources_;
  std::array<Decision, kChunkBlocks> decisions_;
};

}  // namespace

Task<Status> read_step(const Request& request, Extent step, std::span<std::byte> data) {
  const BlockRange range = BlockRange::touched_by(request.volume.id(), step);
  BufferPool::Lease bounce;
  if (!request.is_aligned(step, data.data())) {
    bounce = co_await request.engine.bounce.acquire(range.count * kBlockSize);
  }
  BlockRead read(request, range, bounce ? bounce.span() : data);
  Status status = co_await read.run(Admissions::Patience::kAFewTurns);
  if (status.ok() && bounce && request.engine.flash.holds_data()) {
    copy_bytes(bounce.span().subspan(step.offset.value % kBlockSize, data.size()), data);
  }
  co_return status;
}

Task<Status> prefetch_step(const Request& request, Extent step) {
  const BlockRange range = BlockRange::touched_by(request.volume.id(), step);
  const BufferPool::Lease buffer = co_await request.engine.bounce.acquire(range.count * kBlockSize);
  BlockRead read(request, range, buffer.span());
  co_return co_await read.run(Admissions::Patience::kUntilStuck);
}

}  // namespace tenure
