#include "ftl/background/destage_batch.h"

#include <algorithm>
#include <array>
#include <cerrno>

namespace tenure {
namespace {

constexpr size_t kRunsInFlight = 16;
// Neighbours join only while a batch is smaller than this, which bounds it.
constexpr size_t kMaxBatchBlocks = 16384;
// A disk that is gone may take long to fail each write. After this many failures in a row, and
// this much time lost to them, the rest of a batch is reported as failed without being tried.
constexpr uint32_t kMaxFailuresInARow = 8;
constexpr Duration kMaxTimeLost = std::chrono::seconds(30);

}  // namespace

DestageBatch::DestageBatch(Context& context, Journal& journal, VolumeTable& volumes,
                           Catalog& catalog, FlashReader& reader)
    : context_(context),
      journal_(journal),
      volumes_(volumes),
      catalog_(catalog),
      reader_(reader),
      buffers_(context.loop, kBufferSize) {}

Task<> DestageBatch::run(std::vector<BlockKey>& keys, DestageOutcome& outcome) {
  outcome_ = &outcome;
  std::ranges::sort(keys);
  for (auto begin = keys.begin(); begin != keys.end();) {
    const VolumeId id = begin->volume();
    const auto end =
        std::find_if(begin, keys.end(), [id](BlockKey key) { return key.volume() != id; });
    co_await run_volume(volumes_[id], {begin, end});
    begin = end;
  }
}

Task<> DestageBatch::run_volume(Volume& volume, std::span<const BlockKey> keys) {
  if (volume.dirty_blocks == 0) co_return;
  const uint64_t failures = volume.flush_failures();
  taken_.clear();
  failing_ = {};
  ++batches_;
  // One commit covers all runs. Each checks again before it writes, and reports a failure then.
  LogPosition clean_copies_end{};
  for (const BlockKey key : keys) {
    if (const std::optional<Slot> slot = catalog_.find_dirty(key)) {
      clean_copies_end = std::max(clean_copies_end, catalog_.clean_copies_end(*slot));
    }
  }
  static_cast<void>(co_await journal_.commit(clean_copies_end));

  TaskGroup runs(context_.loop);
  BlockKey lowest(volume.id(), 0);
  for (const BlockKey key : keys) {
    if (key < lowest || !catalog_.find_dirty(key)) continue;
    const BlockRange run = run_around(key, lowest, keys);
    lowest = run.first + run.count;
    co_await runs.wait_for_at_most(kRunsInFlight - 1);
    BufferPool::Lease buffer = co_await buffers_.acquire(run.count * kBlockSize);
    runs.spawn(write_run(volume, run, std::move(buffer)));
  }
  co_await runs.wait_for_at_most(0);

  Status flushed;
  if (std::ranges::any_of(taken_, &Taken::written)) flushed = co_await volume.flush(failures);
  outcome_->first_error.update(flushed);
  co_await settle(volume, flushed.ok());
}

// A neighbour joins a run only if writing it needs no further commit of the log.
bool DestageBatch::may_join(BlockKey key, std::span<const BlockKey> asked) const {
  const std::optional<Slot> slot = catalog_.find_dirty(key);
  return slot && (journal_.is_durable(catalog_.clean_copies_end(*slot)) ||
                  std::ranges::binary_search(asked, key));
}

BlockRange DestageBatch::run_around(BlockKey key, BlockKey lowest,
                                    std::span<const BlockKey> asked) const {
  const bool may_grow = taken_.size() < kMaxBatchBlocks;
  BlockRange run{key, 1};
  while (may_grow && run.count < kChunkBlocks && run.first > lowest) {
    const BlockKey before = BlockKey::from_bits(run.first.bits() - 1);
    if (!may_join(before, asked)) break;
    run = {before, run.count + 1};
  }
  while (may_grow && run.count < kChunkBlocks && (run.first + run.count).block() != 0 &&
         may_join(run.first + run.count, asked)) {
    ++run.count;
  }
  return run;
}

Task<> DestageBatch::write_run(Volume& volume, BlockRange run, BufferPool::Lease buffer) {
  RangeLocks::Lock lock(volumes_.disk_locks, run, RangeLocks::Kind::kExclusive);
  co_await lock.granted();

  const std::span<std::byte> data = buffer.span();
  std::array<BlockSource, kChunkBlocks> sources;
  LogPosition clean_copies_end{};
  for (size_t i = 0; i < run.count; ++i) {
    sources[i].state = BlockSource::State::kAbsent;
    if (const std::optional<Slot> slot = catalog_.find_dirty(run.first + i)) {
      catalog_.capture(*slot);
      clean_copies_end = std::max(clean_copies_end, catalog_.clean_copies_end(*slot));
      sources[i] = reader_.locate(*slot, block_at(data, i));
    }
  }
  co_await reader_.load(std::span(sources).first(run.count), data);
  // The log may still hold the clean copy that a dirty block replaced.
  const Status allowed = co_await volume.outdate_clean_copies(clean_copies_end);

  for (size_t begin = 0, end = 1; begin < run.count; begin = end++) {
    if (sources[begin].state == BlockSource::State::kBad) {
      Status error = reader_.handle_bad_block(run.first + begin, sources[begin].slot);
      error.update(Status(EIO, "a dirty block cannot be read from the cache"));
      record({run.first + begin, 1}, error);
    }
    if (sources[begin].state != BlockSource::State::kLoaded) continue;
    const SectorMask valid = sources[begin].valid;
    while (end < run.count && sources[end].state == BlockSource::State::kLoaded &&
           (valid & sources[end].valid) == SectorMask::kAll)
      ++end;
    const BlockRange range{run.first + begin, end - begin};
    if (allowed.ok() && valid != SectorMask::kAll) {
      Status status;
      for (SectorRuns pieces(range.first.offset(), {&valid, 1});
           const auto piece = pieces.next();) {
        status.update(co_await volume.write(
            piece->offset,
            data.subspan((piece->offset - run.first.offset()).count, piece->length.count)));
      }
      record(range, status);
    } else if (allowed.ok()) {
      co_await write_blocks(volume, range,
                            data.subspan(begin * kBlockSize, range.count * kBlockSize));
    } else {
      record(range, allowed);
    }
  }
}

Task<> DestageBatch::write_blocks(Volume& volume, BlockRange range, std::span<std::byte> data) {
  if (failing_.writes >= kMaxFailuresInARow && failing_.time > kMaxTimeLost) {
    record(range, Status(ETIMEDOUT, volume.name() + ": the disk does not answer"));
    co_return;
  }
  const Instant start = context_.loop.now();
  const Status status = co_await volume.write(range.first.offset(), data);
  failing_ = status.ok()
                 ? Failing()
                 : Failing{failing_.writes + 1, failing_.time + (context_.loop.now() - start)};
  if (status.ok() || range.count == 1) {
    record(range, status);
    co_return;
  }
  // Block by block finds the bad sectors. Each batch starts elsewhere, so that a stretch of slow
  // ones cannot hold up the blocks behind it for ever.
  for (uint64_t tried = 0; tried < range.count; ++tried) {
    const uint64_t i = (mix64(batches_) % range.count + tried) % range.count;
    co_await write_blocks(volume, {range.first + i, 1}, block_at(data, i));
  }
}

void DestageBatch::record(BlockRange range, const Status& status) {
  outcome_->first_error.update(status);
  for (uint64_t i = 0; i < range.count; ++i) taken_.push_back({range.first + i, status.ok()});
}

Task<> DestageBatch::settle(Volume& volume, bool flushed) {
  for (size_t i = 0; i < taken_.size(); ++i) {
    if (i % kChunkBlocks == kChunkBlocks - 1) co_await context_.loop.yield();
    if (!journal_.has_room()) co_await journal_.wait_for_room();
    const std::optional<Slot> slot = catalog_.find_dirty(taken_[i].key);
    if (flushed && taken_[i].written) {
      ++outcome_->written;
      volume.counters.destaged_bytes += blocks_to_bytes(1);
      // A block that was overwritten meanwhile is no longer marked as captured.
      if (slot && catalog_[*slot].captured) catalog_.mark_clean(*slot);
    } else if (slot) {
      outcome_->failed.add(taken_[i].key);
      catalog_.postpone(*slot);
    }
  }
  journal_.commit_eventually();
  context_.progress.notify_all();
}

}  // namespace tenure
