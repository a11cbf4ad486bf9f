#include "ftl/disks/volume.h"

#include <algorithm>
#include <cerrno>
#include <utility>

#include "base/log.h"

namespace tenure {

Volume::Volume(Context& context, Flash& flash, Journal& journal, VolumeRecord record, Device* disk)
    : intents(context, journal, record),
      requests(context.loop),
      watch(context, flash, journal, disk, DiskEvidence::decode(record.evidence),
            {requests, [this] { return journal_.append(this->record()); },
             [this] { return flush(flush_failures()); }}),
      context_(context),
      flash_(flash),
      journal_(journal),
      record_(std::move(record)),
      disk_(disk),
      mode_(context.options.mode),
      ledger_mutex_(context.loop),
      notes_(context, journal, record_.identity) {
  if (disk != nullptr) flushes_.emplace(context.loop, *disk);
}

VolumeRecord Volume::record() const {
  VolumeRecord record = record_;
  record.intents = intents.regions();
  record.evidence = watch.evidence().encode();
  return record;
}

VolumeStats Volume::stats() const {
  Geometry geometry = is_absent() ? Geometry() : disk_->info().geometry;
  geometry.sector = record_.sector_size;
  return {.id = id(),
          .name = name(),
          .device = is_absent() ? "" : disk_->info().name,
          .identity = record_.identity,
          .size = size(),
          .rotational = !is_absent() && disk_->info().rotational,
          .cached = blocks_to_bytes(flash_.failed() ? dirty_blocks : cached_blocks),
          .dirty = blocks_to_bytes(dirty_blocks),
          .flush_failed = lost_client_writes(),
          .counters = counters,
          .geometry = geometry};
}

void Volume::rebind(const std::string& name) {
  record_.name = name;
  record_.identity = disk_->info().identity;
  record_.size = usable_size(disk_->info());
  if (const Geometry& wanted = disk_->info().geometry;
      wanted.overrides_cache || record_.sector_size == 0_B)
    record_.sector_size = wanted.sector;
  record_.fingerprint.reset();
  intents.reset(record_.size);
  journal_.append(record());
}

void Volume::grow() {
  const Bytes size = usable_size(disk_->info());
  if (size <= record_.size) return;
  // Growing a file is a write of it, as far as the host's write mark goes.
  const DiskWatch::Writing growing(watch, {Offset{} + record_.size, size - record_.size});
  record_.size = size;
  intents.grow(size, [this] { return journal_.append(record()); });
}

void Volume::configure(const VolumeOptions& options) {
  const auto slots = static_cast<double>(context_.shape.slots());
  mode_ = options.mode.value_or(context_.options.mode);
  least_blocks_ = static_cast<uint64_t>(options.min_share * slots);
  most_blocks_ =
      options.max_share < 1 ? static_cast<uint64_t>(options.max_share * slots) : UINT64_MAX;
}

Task<Status> Volume::read(Offset offset, std::span<std::byte> data) {
  counters.disk_read_bytes += Bytes{data.size()};
  co_return count_error(co_await disk_->read(offset, data));
}

Task<Status> Volume::write(Offset offset, std::span<const std::byte> data) {
  counters.disk_written_bytes += Bytes{data.size()};
  co_return count_error(co_await disk_->write(offset, data));
}

Status Volume::count_error(Status status) {
  if (status.ok()) return status;
  ++counters.disk_errors;
  if (context_.may_complain()) log_error("{}: {}", name(), status.message());
  return status;
}

Task<Status> Volume::flush(uint64_t failures_before) {
  const uint64_t ended = client_writes_ended_;
  const uint64_t failures = flushes_->failures();
  // Flush even if the caller's writes have failed already: client writes are accounted for below.
  const Status status = count_error(co_await flushes_->flush(failures));
  if (status.ok()) {
    client_writes_flushed_ = std::max(client_writes_flushed_, ended);
  } else if (status.code() != kGivenUp && client_writes_begun_ > client_writes_flushed_ &&
             lost_writes_.ok()) {
    lost_writes_ = Status(EIO, fmt::format("{}: a flush of the disk failed ({}), so writes may be "
                                           "lost; every flush fails until a restart",
                                           name(), status.message()));
    log_error("{}", lost_writes_.message());
    if (on_lost_writes) on_lost_writes();
  }
  co_return failures == failures_before ? status
                                        : Status(EIO, name() + ": a flush of the disk failed");
}

Task<Status> Volume::flush_client_writes() {
  if (lost_writes_.ok() && client_writes_ended_ > client_writes_flushed_) {
    TENURE_CO_TRY(flush(flush_failures()));
  }
  co_return lost_writes_;
}

Task<Status> Volume::commit(LogPosition position) {
  if (notes_.covers(position)) co_return Status();
  TENURE_CO_TRY(journal_.commit(position));
  if (flash_.device().copies_lost() != lost_copies_outrun_) TENURE_CO_TRY(outrun_lost_copy());
  co_await notes_.note(position);
  co_return Status();
}

// A note can be lost in a power cut. So the ledger is told for good of a page that the lost copy of
// a mirror lacks, and that copy alone never passes for the cache.
Task<Status> Volume::outrun_lost_copy() {
  const uint64_t lost = flash_.device().copies_lost();
  TENURE_CO_TRY(journal_.commit(journal_.reserve_position()));
  const Status stored = co_await rewrite_ledger();
  if (stored.ok()) lost_copies_outrun_ = std::max(lost_copies_outrun_, lost);
  co_return Status();
}

Task<Status> Volume::outdate_clean_copies(LogPosition position) {
  const Status status = co_await commit(std::max(position, watch.must_be_durable()));
  if (!flash_.failed()) co_return status;
  co_return co_await update_ledger();
}

LedgerEntry Volume::wanted_ledger_entry() const {
  const bool failed = flash_.failed();
  const bool writes_back = mode_ == Mode::kWriteBack && !closing;
  const bool log_says_dirty = !journal_.is_durable(last_dirty_record);
  return {.cache = context_.id,
          .may_be_dirty = dirty_blocks > 0 || (!failed && (writes_back || log_says_dirty)),
          .missed_writes = failed || detached};
}

Task<Status> Volume::store_in_ledger(LedgerEntry flags) {
  if (!detached) flags.volume = id();
  flags.epoch = journal_.epoch();
  flags.reached.push_back(journal_.durable_progress());
  return context_.ledger.store(record_.identity, std::move(flags));
}

Task<Status> Volume::update_ledger() {
  if (in_ledger_ == wanted_ledger_entry()) co_return Status();
  const Mutex::Guard guard = co_await ledger_mutex_.lock();
  while (in_ledger_ != wanted_ledger_entry()) {
    const LedgerEntry entry = wanted_ledger_entry();
    in_ledger_.reset();
    ledger_status_ = co_await store_in_ledger(entry);
    if (!ledger_status_.ok()) co_return ledger_status_;
    in_ledger_ = entry;
  }
  co_return Status();
}

Task<Status> Volume::rewrite_ledger() {
  {
    // A store that is under way has an older progress.
    const Mutex::Guard guard = co_await ledger_mutex_.lock();
    in_ledger_.reset();
  }
  co_return co_await update_ledger();
}

// Whichever copy a failed store leaves, it has the same flags.
Task<Status> Volume::renew_ledger() {
  TENURE_CO_TRY(update_ledger());
  const Mutex::Guard guard = co_await ledger_mutex_.lock();
  if (!in_ledger_) co_return ledger_status_;
  co_return co_await store_in_ledger(*in_ledger_);
}

bool Volume::accepts_dirty() const {
  return mode_ == Mode::kWriteBack && !closing && !flash_.failed() && !context_.flash_is_suspect &&
         in_ledger_ && in_ledger_->may_be_dirty;
}

}  // namespace tenure
