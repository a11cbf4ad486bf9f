#include "ftl/background/destager.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>

#include "base/text.h"

namespace tenure {
namespace {

constexpr size_t kBatchKeys = 2048;
// Until the disks have been measured, they are taken for one spinning disk under random writes.
constexpr double kAssumedBlocksPerSecond = 250;
constexpr Duration kRestAfterFailure = std::chrono::seconds(5);

}  // namespace

Destager::Destager(Context& context, Flash& flash, Journal& journal, Containers& containers,
                   VolumeTable& volumes, Catalog& catalog, DestageBatch& batch)
    : context_(context),
      flash_(flash),
      journal_(journal),
      containers_(containers),
      volumes_(volumes),
      catalog_(catalog),
      batch_(batch),
      mutex_(context.loop),
      blocks_per_second_(kAssumedBlocksPerSecond),
      work_(context.loop),
      pass_ended_(context.loop) {
  keys_.reserve(kBatchKeys);
}

// A block waits up to half the age limit for its pass to begin. For the limit to hold, no more may
// be dirty than the disks can write in the other half, less a margin.
uint64_t Destager::limit() const {
  const double by_share =
      context_.options.max_dirty_share * static_cast<double>(context_.shape.slots());
  const double by_age = 0.4 * blocks_per_second_ * to_seconds(context_.options.max_dirty_age);
  return static_cast<uint64_t>(std::max(1.0, std::min(by_share, std::max(by_age, 16.0))));
}

Instant Destager::oldest() const {
  return catalog_.draining() > 0 ? catalog_.draining_since() : catalog_.filling_since();
}

bool Destager::has_room(Instant now) const {
  const uint64_t dirty = catalog_.dirty();
  return dirty == 0 || (dirty < limit() && now - oldest() < context_.options.max_dirty_age);
}

Duration Destager::dirty_age() const {
  if (catalog_.dirty() == 0) return {};
  return context_.loop.now() - std::min(oldest(), failing_since_.value_or(Instant::max()));
}

bool Destager::wants_to_work() const {
  if (passes_wanted_ > passes_ended_) return true;
  const uint64_t dirty = catalog_.dirty();
  if (dirty == 0) return pass_open_;
  const Instant now = context_.loop.now();
  if (now < rest_until_) return false;
  return pass_open_ || context_.mode != Mode::kWriteBack || flash_.failed() ||
         dirty > limit() / 2 || now - oldest() >= context_.options.max_dirty_age / 2;
}

void Destager::wake() {
  if (!work_.has_waiters()) return;
  if ((sleeps_untimed_ && catalog_.dirty() > 0) || wants_to_work()) work_.notify_one();
}

Task<> Destager::run() {
  while (!context_.stopping) {
    if (wants_to_work()) {
      co_await step();
      co_await context_.loop.yield();
    } else if (catalog_.dirty() == 0) {
      sleeps_untimed_ = true;
      co_await work_.wait();
      sleeps_untimed_ = false;
    } else {
      const Instant due = oldest() + context_.options.max_dirty_age / 2;
      co_await work_.wait_until(context_.loop.now() < rest_until_ ? rest_until_ : due);
    }
  }
}

Task<> Destager::step() {
  const Mutex::Guard guard = co_await mutex_.lock();
  if (!pass_open_) {
    catalog_.begin_pass();
    pass_open_ = true;
    pass_ = {};
    ++passes_begun_;
  }
  co_await gather();

  const Instant start = context_.loop.now();
  const uint64_t written_before = pass_.written;
  const uint64_t failed_before = pass_.failed.blocks();
  co_await batch_.run(keys_, pass_);
  const uint64_t written = pass_.written - written_before;
  written_ += written;
  if (written > 0 || pass_.failed.blocks() > failed_before) stalled_ = written == 0;
  // A small batch measures mostly the flush, so it may raise the estimate but barely lowers it.
  const double rate =
      static_cast<double>(written) / std::max(1e-6, to_seconds(context_.loop.now() - start));
  const double weight =
      rate > blocks_per_second_ ? 0.25 : std::min(0.5, static_cast<double>(written) / 128);
  blocks_per_second_ += weight * (rate - blocks_per_second_);

  if (catalog_.draining() == 0) co_await end_pass();
  context_.progress.notify_all();
}

Task<> Destager::gather() {
  const CacheShape& shape = context_.shape;
  keys_.clear();
  uint64_t steps = 0;
  for (uint64_t seen = 0;
       seen < shape.slots() && keys_.size() < kBatchKeys && keys_.size() < catalog_.draining();) {
    const Slot slot{static_cast<uint32_t>(cursor_)};
    uint64_t advance = 1;
    if (containers_[shape.container_of(slot)].dirty == 0) {
      advance = shape.slots_per_container - cursor_ % shape.slots_per_container;
    } else if (catalog_.is_draining(slot)) {
      keys_.push_back(catalog_[slot].key());
    }
    seen += advance;
    cursor_ = (cursor_ + advance) % shape.slots();
    if (++steps % kScanStep == 0) co_await context_.loop.yield();
  }
}

Task<> Destager::end_pass() {
  if (pass_.failed.blocks() == 0) {
    failing_since_.reset();
    stalled_ = false;
  } else {
    failing_since_ = failing_since_.value_or(catalog_.draining_since());
    if (stalled_) rest_until_ = context_.loop.now() + kRestAfterFailure;
  }

  // Errors can be ignored: a FLUSH or a detach repeats both steps, and reports theirs.
  static_cast<void>(co_await journal_.commit(journal_.end()));
  static_cast<void>(co_await volumes_.update_ledgers());

  std::swap(pass_, last_pass_);
  pass_open_ = false;
  ++passes_ended_;
  pass_ended_.notify_all();
}

Task<> Destager::destage(std::vector<BlockKey>& keys) {
  const Mutex::Guard guard = co_await mutex_.lock();
  DestageOutcome outside_a_pass;
  DestageOutcome& outcome = pass_open_ ? pass_ : outside_a_pass;
  const uint64_t written_before = outcome.written;
  co_await batch_.run(keys, outcome);
  written_ += outcome.written - written_before;
}

Task<WriteOutReport> Destager::destage_all() {
  const uint64_t written_before = written_;
  const uint64_t pass = passes_begun_ + 1;
  passes_wanted_ = pass;
  work_.notify_one();
  while (passes_ended_ < pass && !context_.stopping) co_await pass_ended_.wait();

  WriteOutReport report{.written = blocks_to_bytes(written_ - written_before)};
  if (passes_ended_ < pass) {
    report.status = Status(ESHUTDOWN, "the cache is stopping");
  } else if (last_pass_.failed.blocks() > 0) {
    report.status =
        Status(EIO, fmt::format("{} of dirty data could not be written out ({})",
                                format_bytes(blocks_to_bytes(last_pass_.failed.blocks())),
                                last_pass_.first_error.message()));
    report.failed = last_pass_.failed.extents([this](VolumeId id) { return volumes_[id].name(); });
  } else {
    report.status = co_await volumes_.update_ledgers();
  }
  co_return report;
}

}  // namespace tenure
