#include "ftl/ssd/journal.h"

#include <algorithm>
#include <cerrno>

namespace tenure {

Journal::Journal(Context& context, Flash& flash, const LogImage& image)
    : context_(context),
      flash_(flash),
      superblock_(image.superblock),
      written_before_start_(image.last.lifetime_written),
      durable_progress_{image.last.epoch, image.end},
      epoch_(image.next_epoch),
      next_page_(image.next_page),
      previous_end_(image.end),
      durable_tail_(image.last.checkpoint.tail),
      progress_(image.last.checkpoint),
      backlog_limit_(std::clamp<size_t>(context.layout.checkpoint_period() / 16, 2, 32)),
      group_(kMaxGroupPages * kBlockSize),
      work_(context.loop),
      committed_(context.loop),
      data_landed_(context.loop) {}

void Journal::close_page() {
  if (!flash_.failed()) closed_.push_back({builder_, progress_});
  builder_.clear();
  if (!has_room()) commit_soon();
}

void Journal::commit_soon() {
  wanted_ = end_;
  work_.notify_one();
}

void Journal::commit_eventually() {
  if (!deferred_since()) deferred_since_ = context_.loop.now();
  deferred_ = end_;
  context_.housekeeper_doze.interrupt();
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
    if (flash_.failed()) co_return flash_.failure();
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

Journal::DataWrite Journal::share_flush() {
  holds_unflushed_data_ = true;
  ++data_writes_[open_side_];
  return static_cast<DataWrite>(open_side_);
}

void Journal::data_written(DataWrite write) {
  if (--data_writes_[raw(write)] == 0) data_landed_.notify_all();
}

void Journal::confirm_last_commit() {
  if (!unconfirmed_) return;
  reserve_position();
  commit_soon();
}

// A crash can leave pages of a torn group that recovery does not find, but a later recovery does.
// So an epoch's first page is flushed alone. The next start then sees the epoch, takes a higher
// one, and cannot mistake such pages for its own.
Task<Status> Journal::begin() {
  if (flash_.zoned()) TENURE_CO_TRY(finish_other_zones());
  repeat_superblock();
  co_return co_await write_all(false);
}

// After damage the log may go on in another zone than it left open.
Task<Status> Journal::finish_other_zones() {
  const Layout& layout = context_.layout;
  const uint64_t per_container = layout.slots_per_container();
  for (uint64_t ahead = 1; ahead < layout.log_containers; ++ahead) {
    const Offset zone = layout.page_offset((next_page_ / per_container + ahead) * per_container);
    Result<Bytes> fill = co_await flash_.device().zone_fill(zone);
    if (!fill.ok()) co_return fill.status();
    if (fill->count > 0 && *fill < layout.container_size) {
      TENURE_CO_TRY(flash_.device().finish_zone(zone));
    }
  }
  co_return Status();
}

Task<Status> Journal::finish() {
  TENURE_CO_TRY(write_all(false));
  co_return co_await write_all(true);
}

Task<> Journal::run() {
  while (!stopping_ && !flash_.failed()) {
    if (is_durable(wanted_)) {
      if (!confirm_at_) {
        co_await work_.wait();
      } else if (context_.loop.now() < *confirm_at_) {
        co_await work_.wait_until(*confirm_at_);
      } else {
        wanted_ = reserve_position();
      }
      continue;
    }
    if (before_commit_) before_commit_();
    const Status status = co_await write_all(false);
    if (!status.ok()) flash_.fail(status);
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
  if (flash_.failed()) co_return flash_.failure();
  const LogPosition through = end_;
  unconfirmed_ = std::exchange(holds_dirty_change_, false);
  const bool shares_flush = std::exchange(holds_unflushed_data_, false);
  // The first group's flush covers the data of all groups.
  std::optional<size_t> data_side;
  if (shares_flush) data_side = std::exchange(open_side_, 1 - open_side_);
  close_page();
  const uint64_t per_container = context_.layout.slots_per_container();
  for (size_t left = closed_.size(); left > 0;) {
    const size_t pages =
        std::min({left, size_t{kMaxGroupPages},
                  static_cast<size_t>(per_container - next_page_ % per_container)});
    TENURE_CO_TRY(write_group(pages, stopped, std::exchange(data_side, std::nullopt)));
    left -= pages;
  }
  // Until a later page vouches for this commit, recovery would take damage to its data for a tear.
  constexpr Duration kConfirmDataAfter = std::chrono::milliseconds(100);
  confirm_at_.reset();
  if (shares_flush) confirm_at_ = context_.loop.now() + kConfirmDataAfter;
  durable_ = through;
  if (!stopping_) durable_progress_ = {epoch_, next_page_};
  committed_.notify_all();
  context_.appender_work.notify_one();
  co_return Status();
}

Task<Status> Journal::write_group(size_t pages, bool stopped, std::optional<size_t> data_side) {
  const Layout& layout = context_.layout;
  const Offset offset = layout.page_offset(next_page_);
  if (next_page_ % layout.slots_per_container() == 0) {
    if (next_page_ + layout.slots_per_container() > durable_tail_ + layout.log_pages()) {
      co_return Status(ENOSPC, "its metadata log is full");
    }
    TENURE_CO_TRY(flash_.erase({offset, layout.container_size}));
  }

  context_.budget.spend(blocks_to_bytes(pages));
  flash_.counters.written[raw(WriteCause::kMetadata)] += blocks_to_bytes(pages);
  PageHeader header{.cache = context_.id,
                    .epoch = epoch_,
                    .previous_end = previous_end_,
                    .group_size = static_cast<uint8_t>(pages),
                    .stopped = stopped,
                    .has_unflushed_data = data_side.has_value(),
                    .lifetime_written = lifetime_written(),
                    .budget_balance = static_cast<int64_t>(context_.budget.balance()),
                    .written_at = context_.loop.wall_time()};
  for (size_t i = 0; i < pages && flash_.holds_data(); ++i) {
    header.number = next_page_ + i;
    header.group_index = static_cast<uint8_t>(i);
    header.checkpoint = closed_[i].progress;
    encode_log_page(page_at(group_.span(), i), header, closed_[i].records.payload());
  }
  TENURE_CO_TRY(flash_.append(offset, group_.span().first(pages * kBlockSize)));
  while (data_side && data_writes_[*data_side] > 0) co_await data_landed_.wait();
  TENURE_CO_TRY(flash_.flush());

  durable_tail_ = closed_[pages - 1].progress.tail;
  closed_.erase(closed_.begin(), closed_.begin() + static_cast<ptrdiff_t>(pages));
  next_page_ += pages;
  previous_end_ = next_page_;
  co_return Status();
}

}  // namespace tenure
