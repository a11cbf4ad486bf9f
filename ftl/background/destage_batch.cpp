#include "ftl/background/destage_batch.h"

#include <algorithm>
#include <array>
#include <cerrno>
#include "base/large_array.h"

namespace tenure {
namespace {

constexpr size_t kPiecesInFlight = 16;
constexpr uint64_t kMaxBatchBlocks = 16384;
constexpr Duration kBatchTime = std::chrono::milliseconds(250);
// A disk with a write cache takes writes at once, and spends the time in the flush. So the runs
// of a batch are limited too, between these bounds, by how long the last flush took.
constexpr uint64_t kFewestRuns = 64;
constexpr uint64_t kMostRuns = 2048;
constexpr Duration kLongFlush = std::chrono::milliseconds(500);
// A failing disk may take long over each write. After this many failures in a row, and this much
// time lost to them, it counts as gone.
constexpr uint32_t kMaxFailuresInARow = 8;
constexpr Duration kMaxTimeLost = std::chrono::seconds(30);

}  // namespace

DestageBatch::DestageBatch(Context& context, Journal& journal, VolumeTable& volumes,
                           Catalog& catalog, FlashReader& reader, Volume& volume)
    : context_(context),
      journal_(journal),
      volumes_(volumes),
      catalog_(catalog),
      reader_(reader),
      volume_(volume),
      most_runs_(4 * kFewestRuns),
      turn_ended_(context.loop) {}

Task<BatchFigures> DestageBatch::run(DestagePlan& plan, DestageFailures& failures) {
  if (!buffers_)
    buffers_.emplace(context_.loop, buffer_size(context_.shape, volumes_.bound().size()));
  failures_ = &failures;
  figures_ = {};
  failing_ = {};
  taken_.clear();
  blocks_begun_ = 0;
  started_ = context_.loop.now();
  ++batches_;

  const uint64_t flush_failures = volume_.flush_failures();
  co_await write_plan(plan);
  Status flushed;
  if (std::ranges::any_of(taken_, &Taken::written)) {
    const Instant start = context_.loop.now();
    flushed = co_await volume_.flush(flush_failures);
    const bool slow = context_.loop.now() - start > kLongFlush;
    if (slow || figures_.runs >= most_runs_) {
      most_runs_ = std::clamp(slow ? most_runs_ / 2 : most_runs_ * 2, kFewestRuns, kMostRuns);
    }
  }
  failures.first_error.update(flushed);
  failures.disk_is_gone |= is_unreachable(flushed);
  figures_.took = context_.loop.now() - started_;
  co_await settle(flushed.ok());
  co_return figures_;
}

bool DestageBatch::is_full() const {
  return context_.stopping || blocks_begun_ >= kMaxBatchBlocks ||
         (blocks_begun_ > 0 && context_.loop.now() - started_ >= kBatchTime);
}

// Addresses only rise within a batch, so no block is taken twice. settle() relies on that.
Task<> DestageBatch::write_plan(DestagePlan& plan) {
  TaskGroup pieces(context_.loop);
  BlockKey end(volume_.id(), 0);
  BlockKey last_key = end;
  while (!plan.empty() && plan.back() >= last_key) {
    const bool is_due = plan.back() >= end && catalog_.find_dirty(plan.back());
    if (is_due && (is_full() || figures_.runs >= most_runs_)) break;
    last_key = plan.back();
    plan.pop_back();
    if (!is_due) continue;

    ++figures_.runs;
    end = start_of_run(last_key, end);
    do {
      const BlockRange piece = piece_from(end);
      end = piece.first + piece.count;
      blocks_begun_ += piece.count;
      co_await pieces.wait_for_at_most(kPiecesInFlight - 1);
      if (failures_->disk_is_gone) {
        record(piece, failures_->first_error);
        continue;
      }
      BufferPool::Lease buffer = co_await buffers_->acquire(piece.count * kBlockSize);
      pieces.spawn(write_piece(piece, std::move(buffer), next_turn_++));
    } while (continues_dirty_run(catalog_, end) && (end <= last_key || !is_full()));
  }
  // The next batch of a pass goes on where this one cut a run short.
  if (const std::optional<Slot> rest = catalog_.find_dirty(end);
      rest && blocks_begun_ > 0 && end.volume() == volume_.id() && catalog_.is_draining(*rest)) {
    plan.push_back(end);
  }
  co_await pieces.wait_for_at_most(0);
}

BlockKey DestageBatch::start_of_run(BlockKey key, BlockKey lowest) const {
  for (uint32_t steps = 0; steps < kScanStep && key > lowest && continues_dirty_run(catalog_, key);
       ++steps) {
    key = BlockKey::from_bits(key.bits() - 1);
  }
  return key;
}

BlockRange DestageBatch::piece_from(BlockKey first) const {
  BlockRange piece{first, 1};
  while (piece.count < kChunkBlocks && continues_dirty_run(catalog_, first + piece.count)) {
    ++piece.count;
  }
  return piece;
}

Task<> DestageBatch::write_piece(BlockRange piece, BufferPool::Lease buffer, uint64_t turn) {
  RangeLocks::Lock lock(volumes_.disk_locks, piece, RangeLocks::Kind::kExclusive);
  co_await lock.granted();

  const std::span<std::byte> data = buffer.span();
  std::array<BlockSource, kChunkBlocks> sources;
  std::array<SectorMask, kChunkBlocks> valid;
  LogPosition clean_copies_end{};
  for (size_t i = 0; i < piece.count; ++i) {
    sources[i].state = BlockSource::State::kAbsent;
    if (const std::optional<Slot> slot = catalog_.find_dirty(piece.first + i)) {
      catalog_.capture(*slot);
      clean_copies_end = std::max(clean_copies_end, catalog_.clean_copies_end(*slot));
      sources[i] = reader_.locate(*slot, block_at(data, i));
      valid[i] = sources[i].valid;
    }
  }
  co_await reader_.load(std::span(sources).first(piece.count), data);
  const DiskWatch::Writing watched(volume_.watch, piece.extent());
  // The log may still hold the clean copy that a dirty block replaced.
  const Status allowed = co_await volume_.outdate_clean_copies(clean_copies_end);

  while (current_turn_ != turn) co_await turn_ended_.wait();
  ++current_turn_;
  turn_ended_.notify_all();

  for (size_t begin = 0, end = 1; begin < piece.count; begin = end++) {
    if (sources[begin].state == BlockSource::State::kBad) {
      Status error = reader_.handle_bad_block(piece.first + begin, sources[begin].slot);
      error.update(Status(EIO, "a dirty block cannot be read from the cache"));
      record({piece.first + begin, 1}, error);
    }
    if (sources[begin].state != BlockSource::State::kLoaded) continue;
    while (end < piece.count && sources[end].state == BlockSource::State::kLoaded) ++end;
    const BlockRange range{piece.first + begin, end - begin};
    if (allowed.ok()) {
      co_await write_blocks(range.first, std::span(valid).subspan(begin, range.count),
                            data.subspan(begin * kBlockSize));
    } else {
      record(range, allowed);
    }
  }
}

// The disk may have had smaller sectors when the blocks were written.
Task<Status> DestageBatch::complete_blocks(BlockKey first, std::span<SectorMask> valid,
                                           std::span<std::byte> data) {
  for (size_t i = 0; i < valid.size(); ++i) {
    if (valid[i] == SectorMask::kAll) continue;
    AlignedBuffer old(kBlockSize);
    TENURE_CO_TRY(volume_.read((first + i).offset(), old.span()));
    copy_sectors(~valid[i], old.span().data(), block_at(data, i).data());
    valid[i] = SectorMask::kAll;
  }
  co_return Status();
}

Task<> DestageBatch::write_blocks(BlockKey first, std::span<SectorMask> valid,
                                  std::span<std::byte> data) {
  const BlockRange range{first, valid.size()};
  if (failures_->disk_is_gone) {
    record(range, failures_->first_error);
    co_return;
  }
  const Instant start = context_.loop.now();
  Status status;
  if (volume_.disk().info().sector_size.count > kSectorSize)
    status = co_await complete_blocks(first, valid, data);
  TaskGroup writes(context_.loop);
  for (SectorRuns stretches(first.offset(), valid); const auto stretch = stretches.next();) {
    if (!status.ok()) break;
    const size_t from = (stretch->offset - first.offset()).count;
    writes.spawn(volume_.write(stretch->offset, data.subspan(from, stretch->length.count)));
  }
  status.update(co_await writes.join());
  failing_ = status.ok()
                 ? Failing()
                 : Failing{failing_.writes + 1, failing_.time + (context_.loop.now() - start)};
  if (is_unreachable(status) ||
      (failing_.writes >= kMaxFailuresInARow && failing_.time > kMaxTimeLost)) {
    failures_->disk_is_gone = true;
  }
  if (status.ok() || range.count == 1 || failures_->disk_is_gone) {
    record(range, status);
    co_return;
  }
  // Block by block finds the bad sectors. Each batch starts elsewhere, so that a stretch of slow
  // ones cannot hold up the blocks behind it for ever.
  for (uint64_t tried = 0; tried < range.count; ++tried) {
    const uint64_t i = (mix64(batches_) % range.count + tried) % range.count;
    co_await write_blocks(first + i, valid.subspan(i, 1), block_at(data, i));
  }
}

void DestageBatch::record(BlockRange range, const Status& status) {
  failures_->first_error.update(status);
  taken_.push_back({range, status.ok()});
}

Task<> DestageBatch::settle(bool flushed) {
  uint64_t settled = 0;
  for (const Taken& taken : taken_) {
    for (uint64_t i = 0; i < taken.range.count; ++i) {
      if (++settled % kChunkBlocks == 0) co_await context_.loop.yield();
      if (!journal_.has_room()) co_await journal_.wait_for_room();
      const BlockKey key = taken.range.first + i;
      const std::optional<Slot> slot = catalog_.find_dirty(key);
      if (flushed && taken.written) {
        ++figures_.written;
        volume_.counters.destaged_bytes += blocks_to_bytes(1);
        // A block that was overwritten meanwhile is no longer marked as captured.
        if (!slot || !catalog_[*slot].captured) continue;
        catalog_.mark_clean(*slot);
        ++figures_.cleaned;
      } else if (slot) {
        ++figures_.failed;
        failures_->blocks.add(key);
        catalog_.postpone(*slot);
      }
    }
  }
  journal_.commit_eventually();
}

}  // namespace tenure
