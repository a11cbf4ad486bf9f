#include "ftl/requests/disk_change.h"

#include <optional>

namespace tenure {
namespace {

enum class Doomed : uint8_t { kClean, kAll };

struct CopiesMet {
  bool dirty = false;
  bool spared = false;
};

Task<CopiesMet> drop_copies(Engine& engine, Volume& volume, BlockRange range, Doomed doomed,
                            bool spare_rewritable) {
  CopiesMet met;
  for (uint64_t i = 0; i < range.count && (volume.cached_blocks > 0 || engine.dram.enabled());
       ++i) {
    if (i % kScanStep == kScanStep - 1) co_await engine.context.loop.yield();
    if (!engine.journal.has_room()) co_await engine.journal.wait_for_room();
    engine.dram.remove(range.first + i);
    const std::optional<Slot> slot = engine.catalog.find(range.first + i);
    if (!slot) continue;
    const bool dirty = engine.catalog[*slot].dirty;
    const bool spared = !dirty && spare_rewritable && engine.appender.is_rewritable(*slot);
    met.dirty |= dirty;
    met.spared |= spared;
    if (dirty ? doomed == Doomed::kAll : !spared) {
      engine.catalog.drop(*slot, spare_rewritable ? Departure::kOverwritten : Departure::kDropped);
    }
  }
  co_return met;
}

// A disk may ignore a discard, and would then show what the dirty blocks had replaced.
Task<Status> zero_under_dirty(Engine& engine, Volume& volume, BlockRange range) {
  for (uint64_t begin = 0, end = 1; begin < range.count; begin = end++) {
    if (begin % kScanStep == kScanStep - 1) co_await engine.context.loop.yield();
    if (!engine.catalog.find_dirty(range.first + begin)) continue;
    while (end < range.count && end - begin < kScanStep &&
           engine.catalog.find_dirty(range.first + end)) {
      ++end;
    }
    const BlockRange run{range.first + begin, end - begin};
    const Status status = co_await volume.disk().write_zeroes(run.extent(), true);
    if (!status.ok()) co_return volume.count_error(status);
  }
  co_return Status();
}

Task<Status> carry_out(Volume& volume, const DiskChange& change) {
  using Kind = DiskChange::Kind;
  Status status;
  volume.begin_client_write();
  if (change.kind == Kind::kWrite) {
    SectorRuns runs(change.extent.offset, change.sectors);
    for (auto run = runs.next(); run && status.ok(); run = runs.next()) {
      status = co_await volume.write(
          run->offset,
          change.data.subspan((run->offset - change.extent.offset).count, run->length.count));
    }
  } else if (change.kind == Kind::kDiscard) {
    status = volume.count_error(co_await volume.disk().discard(change.extent));
  } else {
    status = volume.count_error(
        co_await volume.disk().write_zeroes(change.extent, change.kind == Kind::kZeroAndUnmap));
  }
  volume.end_client_write();
  co_return status;
}

// A dirty block is the only durable copy of its data, so it goes only once the disk has flushed
// what replaces it.
Task<Status> change_under_dirty(Engine& engine, Volume& volume, const DiskChange& change,
                                BlockRange range) {
  RangeLocks::Lock lock(engine.volumes.disk_locks, range, RangeLocks::Kind::kExclusive);
  co_await lock.granted();
  // Destage may have written these blocks already. It must not call them clean after this change,
  // or the cache would serve what the disk no longer has.
  for (uint64_t i = 0; i < range.count; ++i) {
    if (i % kScanStep == kScanStep - 1) co_await engine.context.loop.yield();
    if (const auto slot = engine.catalog.find_dirty(range.first + i))
      engine.catalog.uncapture(*slot);
  }
  const uint64_t failures = volume.flush_failures();
  TENURE_CO_TRY(carry_out(volume, change));
  if (change.kind == DiskChange::Kind::kDiscard) {
    TENURE_CO_TRY(zero_under_dirty(engine, volume, range));
  }
  TENURE_CO_TRY(volume.flush(failures));
  co_await drop_copies(engine, volume, range, Doomed::kAll, false);
  co_return Status();
}

}  // namespace

Task<Result<CopiesLeft>> change_disk(Engine& engine, Volume& volume, DiskChange change) {
  const BlockRange range = BlockRange::touched_by(volume.id(), change.extent);
  if (!engine.journal.has_room()) co_await engine.journal.wait_for_room();
  IntentMap::Writing writing(volume.intents, range);
  const CopiesMet met =
      co_await drop_copies(engine, volume, range, Doomed::kClean, change.spare_rewritable);
  const DiskWatch::Writing watched(volume.watch, change.extent);
  Status status =
      co_await volume.outdate_clean_copies(writing.must_be_durable(volume.cached_blocks));
  if (status.ok() && met.dirty) {
    status = co_await change_under_dirty(engine, volume, change, range);
  } else if (status.ok()) {
    status = co_await carry_out(volume, change);
  }
  // A spared copy may have left RAM meanwhile, and destage may have cleaned a dirty one.
  CopiesMet left;
  if (met.spared || met.dirty) {
    left = co_await drop_copies(engine, volume, range, Doomed::kClean,
                                change.spare_rewritable && status.ok());
  }
  if (!status.ok()) co_return status;
  co_return left.spared || left.dirty ? CopiesLeft::kSome : CopiesLeft::kNone;
}

}  // namespace tenure
