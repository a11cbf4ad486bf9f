#include "ftl/background/volume_destager.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <utility>

#include "base/text.h"

namespace tenure {
namespace {

constexpr Duration kRestAfterFailure = std::chrono::seconds(5);
constexpr Duration kLongestRetryPause = std::chrono::hours(1);

}  // namespace

VolumeDestager::VolumeDestager(Context& context, Flash& flash, Journal& journal,
                               Containers& containers, VolumeTable& volumes, Catalog& catalog,
                               FlashReader& reader, Volume& volume)
    : context_(context),
      flash_(flash),
      journal_(journal),
      volumes_(volumes),
      catalog_(catalog),
      volume_(volume),
      planner_(context, journal, containers, catalog, volume.id()),
      batch_(context, journal, volumes, catalog, reader, volume),
      by_age_(context.options.max_dirty_age),
      work_(context.loop),
      ended_(context.loop) {}

// One of several volumes may take only four fifths of what the others have left. So whichever
// disks hang, room remains for the rest (dynamic thresholds, as in a switch's shared buffer).
uint64_t VolumeDestager::limit_by_share() const {
  const uint64_t share = context_.dirty_share_of(context_.shape.slots());
  const uint64_t left = share - std::min(share, catalog_.dirty() - dirty().count());
  const uint64_t fair = volumes_.bound().size() > 1 ? left - left / 5 : left;
  if (volume_.most_blocks() >= context_.shape.slots()) return fair;
  return std::min(fair, context_.dirty_share_of(volume_.most_blocks()));
}

uint64_t VolumeDestager::limit() const {
  return std::min(limit_by_share(), by_age_.allowed(dirty().count(), dirty().runs));
}

// A disk can fall behind the limit on age by any amount, when it slows down. Its writers then go
// on at half the pace of destage, up to `ceiling_`, and do not stop until it has caught up.
bool VolumeDestager::has_room(Instant now) const {
  const uint64_t count = dirty().count();
  if (count >= limit_by_share()) return false;
  return count == 0 || count < ceiling_ ||
         (count < by_age_.allowed(count, dirty().runs) &&
          now - dirty().oldest() < context_.options.max_dirty_age);
}

Duration VolumeDestager::dirty_age() const {
  if (dirty().count() == 0) return {};
  return context_.loop.now() - std::min(dirty().oldest(), failing_since_.value_or(Instant::max()));
}

void VolumeDestager::describe(VolumeTrouble& trouble) const {
  trouble.dirty_age = dirty_age();
  trouble.damaged = blocks_to_bytes(dirty().damaged);
  if (!failing_since_) return;
  trouble.unwritable = blocks_to_bytes(std::min(last_pass_.blocks.blocks(), dirty().count()));
  trouble.write_error = last_pass_.first_error.message();
}

// The last quarter of the limit is kept for bursts.
uint64_t VolumeDestager::surplus() const {
  const uint64_t most = limit();
  const uint64_t start = most * 3 / 4;
  return dirty().count() > start ? dirty().count() - start + most / 16 : 0;
}

Instant VolumeDestager::next_pass() const {
  return std::min(retry_at_, dirty().oldest() + context_.options.max_dirty_age / 2);
}

bool VolumeDestager::is_pass_due() const {
  return passes_wanted_ > passes_begun_ || volume_.mode() != Mode::kWriteBack || flash_.failed() ||
         context_.flash_is_suspect || context_.loop.now() >= next_pass();
}

bool VolumeDestager::has_own_work() const {
  if (passes_wanted_ > passes_ended_ || pass_open_) return true;
  if (dirty().count() == 0 || context_.loop.now() < rest_until_) return false;
  return !plan_.empty() || surplus() > 0 || is_pass_due();
}

void VolumeDestager::wake() {
  if (!work_.has_waiters()) return;
  if ((sleeps_untimed_ && dirty().count() > 0) || has_own_work()) work_.notify_one();
}

void VolumeDestager::ask_for(BlockKey key) {
  const Instant now = context_.loop.now();
  if (!is_running() || now < rest_until_ || asked_.size() >= DestagePlanner::kMostKeys) return;
  asked_.push_back(key);
  asked_since_ = asked_since_.value_or(now);
  work_.notify_one();
}

Task<> VolumeDestager::run() {
  running_ = true;
  while (is_running()) {
    if (asked_since_ || has_own_work()) {
      if (asked_since_) co_await serve_requests();
      if (is_running() && has_own_work()) co_await step();
      co_await context_.loop.yield();
    } else if (dirty().count() == 0) {
      forget_failures();
      sleeps_untimed_ = true;
      co_await work_.wait();
      sleeps_untimed_ = false;
    } else {
      co_await work_.wait_until(context_.loop.now() < rest_until_ ? rest_until_ : next_pass());
    }
  }
  running_ = false;
  asked_since_.reset();
  ended_.notify_all();
  context_.progress.notify_all();
}

void VolumeDestager::stop() {
  work_.notify_all();
  ended_.notify_all();
}

Task<> VolumeDestager::close() {
  closed_ = true;
  stop();
  while (running_) co_await ended_.wait();
}

Task<> VolumeDestager::serve_requests() {
  if (serving_.empty()) {
    std::swap(serving_, asked_);
    sort_plan(serving_);
  }
  co_await run_batch(serving_);
  if (serving_.empty() && asked_.empty()) asked_since_.reset();
}

Task<> VolumeDestager::step() {
  if (!pass_open_ && is_pass_due()) {
    catalog_.begin_pass(volume_.id());
    pass_open_ = true;
    pass_ = {};
    ++passes_begun_;
    plan_.clear();
  }
  if (plan_.empty() && pass_open_) {
    co_await planner_.plan_pass(plan_);
    // Blocks that make the disk hang must not come first every time.
    if (last_pass_.disk_is_gone && !plan_.empty()) {
      const auto start = static_cast<ptrdiff_t>(mix64(passes_begun_) % plan_.size());
      std::ranges::rotate(plan_, plan_.begin() + start);
    }
  } else if (plan_.empty()) {
    co_await planner_.plan_room(plan_, surplus());
  }
  co_await run_batch(plan_);
  if (pass_open_ && dirty().draining() == 0) co_await end_pass();
}

Task<> VolumeDestager::run_batch(DestagePlan& plan) {
  DestageFailures outside_a_pass;
  const BatchFigures batch = co_await batch_.run(plan, pass_open_ ? pass_ : outside_a_pass);
  written_ += batch.written;
  by_age_.observe(batch);
  if (batch.written + batch.failed > 0) {
    stalled_ = batch.written == 0;
    ceiling_ = dirty().count() + batch.cleaned / 2;
  }
  // Making room would pick the same blocks again, while a pass gets past them.
  if (batch.failed > 0 && !pass_open_) retry_at_ = context_.loop.now();
  context_.progress.notify_all();
}

void VolumeDestager::forget_failures() {
  failing_since_.reset();
  stalled_ = false;
  retry_at_ = Instant::max();
  retry_pause_ = {};
}

Task<> VolumeDestager::end_pass() {
  plan_.clear();
  if (pass_.blocks.blocks() == 0) {
    forget_failures();
  } else {
    // A disk that is gone is tried often, and bad sectors ever more rarely.
    retry_pause_ = pass_.disk_is_gone
                       ? kRestAfterFailure
                       : std::clamp(2 * retry_pause_, kRestAfterFailure, kLongestRetryPause);
    retry_at_ = context_.loop.now() + retry_pause_;
    failing_since_ = failing_since_.value_or(dirty().draining_since());
    if (stalled_) rest_until_ = context_.loop.now() + kRestAfterFailure;
  }

  // Errors can be ignored: a FLUSH or a detach repeats both steps, and reports theirs.
  static_cast<void>(co_await journal_.commit(journal_.end()));
  static_cast<void>(co_await volume_.update_ledger());

  std::swap(pass_, last_pass_);
  pass_open_ = false;
  ++passes_ended_;
  ended_.notify_all();
  context_.progress.notify_all();
}

Task<WriteOutReport> VolumeDestager::destage_all(const Gate* gate) {
  const uint64_t written_before = written_;
  const uint64_t pass = passes_begun_ + 1;
  passes_wanted_ = pass;
  work_.notify_one();
  while (passes_ended_ < pass && is_running() && (gate == nullptr || gate->is_open()))
    co_await ended_.wait();

  WriteOutReport report{.written = blocks_to_bytes(written_ - written_before)};
  if (passes_ended_ < pass) {
    report.status = closed_ ? Status(ENODEV, volume_.name() + " was detached meanwhile")
                            : Status(ESHUTDOWN, "the cache is stopping");
  } else if (last_pass_.blocks.blocks() > 0) {
    report.status =
        Status(EIO, fmt::format("{} of dirty data could not be written out ({})",
                                format_bytes(blocks_to_bytes(last_pass_.blocks.blocks())),
                                last_pass_.first_error.message()));
    report.failed = last_pass_.blocks.extents([this](VolumeId) { return volume_.name(); });
  } else {
    report.status = co_await volume_.update_ledger();
  }
  co_return report;
}

}  // namespace tenure
