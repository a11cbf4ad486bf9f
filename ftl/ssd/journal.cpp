#include "ftl/ssd/journal.h"

#include <algorithm>
#include <cerrno>

#include "ftl/engine/engine.h"

namespace tenure {

Journal::Journal(Engine& engine, const LogImage& image)
    : engine_(engine),
      epoch_(image.next_epoch),
      next_page_(image.next_page),
      previous_end_(image.end),
      durable_tail_(image.last.checkpoint.tail),
      progress_(image.last.checkpoint),
      backlog_limit_(std::clamp<size_t>(engine.layout.checkpoint_period() / 16, 2, 32)),
      group_(kMaxGroupPages * kBlockSize),
      work_(engine.loop),
      committed_(engine.loop) {}

void Journal::close_page() {
  if (!engine_.flash.failed()) closed_.push_back({builder_, progress_});
  builder_.clear();
  if (!has_room()) commit_soon();
}

void Journal::commit_soon() {
  wanted_ = end_;
  work_.notify_one();
}

Task<Status> Journal::commit(LogPosition position) {
  if (position > wanted_) {
    wanted_ = position;
    work_.notify_one();
  }
  return wait_until_durable(position);
}

Task<Status> Journal::wait_until_durable(LogPosition position) {
  while (!is_durable(position)) {
    if (engine_.flash.failed()) co_return engine_.flash.failure();
    co_await committed_.wait();
  }
  co_return Status();
}

Task<> Journal::wait_for_room() {
  while (!has_room()) {
    commit_soon();
    co_await committed_.wait();
  }
}

void Journal::confirm_last_commit() {
  if (!unconfirmed_) return;
  mark();
  commit_soon();
}

// Pages of an epoch may be torn, hidden by TRIM and seen again later. With one whole page of the
// epoch down first, no later start takes the same epoch and mistakes them for its own.
Task<Status> Journal::begin() {
  if (engine_.flash.zoned()) TENURE_CO_TRY(finish_other_zones());
  co_return co_await write_all(false);
}

// After damage the log may go on in another zone than it left open.
Task<Status> Journal::finish_other_zones() {
  const Layout& layout = engine_.layout;
  const uint64_t per_container = layout.slots_per_container();
  for (uint64_t ahead = 1; ahead < layout.log_containers; ++ahead) {
    const Offset zone = layout.page_offset((next_page_ / per_container + ahead) * per_container);
    Result<Bytes> fill = co_await engine_.flash.device().zone_fill(zone);
    if (!fill.ok()) co_return fill.status();
    if (fill->count > 0 && *fill < layout.container_size) {
      TENURE_CO_TRY(engine_.flash.device().finish_zone(zone));
    }
  }
  co_return Status();
}

Task<Status> Journal::finish() {
  TENURE_CO_TRY(write_all(false));
  co_return co_await write_all(true);
}

Task<> Journal::run() {
  while (!stopping_ && !engine_.flash.failed()) {
    if (is_durable(wanted_)) {
      co_await work_.wait();
      continue;
    }
    engine_.checkpointer.advance();
    const Status status = co_await write_all(false);
    if (!status.ok()) engine_.flash.fail(status);
  }
}

void Journal::stop() {
  stopping_ = true;
  work_.notify_all();
}

void Journal::on_flash_failure() {
  backlog_limit_ = SIZE_MAX;  // Nothing more is kept, and nobody must wait for room.
  work_.notify_all();
  committed_.notify_all();
}

Task<Status> Journal::write_all(bool stopped) {
  if (engine_.flash.failed()) co_return engine_.flash.failure();
  const LogPosition through = end_;
  unconfirmed_ = std::exchange(holds_dirty_change_, false);
  close_page();
  const uint64_t per_container = engine_.layout.slots_per_container();
  for (size_t left = closed_.size(); left > 0;) {
    const size_t pages =
        std::min({left, size_t{kMaxGroupPages},
                  static_cast<size_t>(per_container - next_page_ % per_container)});
    TENURE_CO_TRY(write_group(pages, stopped));
    left -= pages;
  }
  durable_ = through;
  committed_.notify_all();
  engine_.appender.wake();
  co_return Status();
}

Task<Status> Journal::write_group(size_t pages, bool stopped) {
  const Layout& layout = engine_.layout;
  const Offset offset = layout.page_offset(next_page_);
  if (next_page_ % layout.slots_per_container() == 0) {
    if (next_page_ + layout.slots_per_container() > durable_tail_ + layout.log_pages()) {
      co_return Status(ENOSPC, "its metadata log is full");
    }
    TENURE_CO_TRY(engine_.flash.erase({offset, layout.container_size}));
  }

  engine_.budget.spend(blocks_to_bytes(pages));
  engine_.flash.counters.written[raw(WriteCause::kMetadata)] += blocks_to_bytes(pages);
  PageHeader header{.cache = engine_.id,
                    .epoch = epoch_,
                    .previous_end = previous_end_,
                    .group_size = static_cast<uint8_t>(pages),
                    .stopped = stopped,
                    .lifetime_written = engine_.lifetime_written(),
                    .budget_balance = static_cast<int64_t>(engine_.budget.balance()),
                    .written_at = engine_.loop.wall_time()};
  for (size_t i = 0; i < pages && engine_.flash.holds_data(); ++i) {
    header.number = next_page_ + i;
    header.group_index = static_cast<uint8_t>(i);
    header.checkpoint = closed_[i].progress;
    encode_log_page(page_at(group_.span(), i), header, closed_[i].records.payload());
  }
  TENURE_CO_TRY(engine_.flash.append(offset, group_.span().first(pages * kBlockSize)));
  TENURE_CO_TRY(engine_.flash.flush());

  durable_tail_ = closed_[pages - 1].progress.tail;
  closed_.erase(closed_.begin(), closed_.begin() + static_cast<ptrdiff_t>(pages));
  next_page_ += pages;
  previous_end_ = next_page_;
  co_return Status();
}

}  // namespace tenure
