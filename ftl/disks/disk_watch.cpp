#include "ftl/disks/disk_watch.h"

#include <algorithm>
#include <chrono>
#include <utility>

namespace tenure {
namespace {

// Each renewal can cost two log pages. Under a budget those are better spent on blocks.
constexpr Duration kWatchTick = std::chrono::seconds(1);
constexpr Duration kWatchTickUnderBudget = std::chrono::seconds(30);
/// A renewed write mark makes the next write wait for a commit, so it takes a longer pause.
constexpr int kQuietTicksForMark = 3;
constexpr uint64_t kLastUuidBlock = 16;
constexpr Duration kLongestWatchPause = std::chrono::minutes(10);

}  // namespace

DiskWatch::Writing::Writing(DiskWatch& watch, Extent extent)
    : watch_(watch),
      first_(extent.offset.value / kBlockSize),
      end_((extent.end().value + kBlockSize - 1) / kBlockSize) {
  watch.writing_.push_back(*this);
  ++watch.writes_;
  bool withdrew = std::exchange(watch.evidence_.mark, std::nullopt).has_value();
  std::vector<Landmark>& landmarks = watch.evidence_.landmarks;
  for (auto each = std::ranges::lower_bound(landmarks, first_, {}, &Landmark::block);
       each != landmarks.end() && each->block < end_; ++each) {
    watch.last_write_[static_cast<size_t>(each - landmarks.begin())] = watch.writes_;
    withdrew |= std::exchange(each->checksum, std::nullopt).has_value();
    watch.layout_changed_ |= each->is_layout;
    // The write may give the disk another UUID.
    if (each->is_layout || each->block <= kLastUuidBlock) {
      withdrew |= std::exchange(watch.evidence_.uuid, 0) != 0;
    }
  }
  if (!withdrew) return;
  watch.withdrawn_at_ = watch.hooks_.log_volume();
  watch.doze_.interrupt();
}

DiskWatch::Writing::~Writing() { watch_.writing_.erase(watch_.writing_.iterator_to(*this)); }

DiskWatch::DiskWatch(Context& context, Flash& flash, Journal& journal, Device* disk,
                     DiskEvidence logged, Hooks hooks)
    : context_(context),
      flash_(flash),
      journal_(journal),
      disk_(disk),
      hooks_(std::move(hooks)),
      evidence_(std::move(logged)),
      last_write_(evidence_.landmarks.size()),
      doze_(context.loop) {}

// Another shard would write its own stripes without withdrawing this one's landmarks.
void DiskWatch::keep_own(std::vector<Landmark>& landmarks) const {
  std::erase_if(landmarks,
                [this](const Landmark& each) { return !context_.options.part.owns(each.block); });
}

Task<> DiskWatch::reset(DiskEvidence evidence) {
  keep_own(evidence.landmarks);
  return reset_for_good(std::move(evidence));
}

Task<> DiskWatch::reset_for_good(DiskEvidence evidence) {
  evidence.mark = co_await disk_->write_mark();
  has_marks_ = evidence.mark.has_value();
  evidence_ = std::move(evidence);
  last_write_.assign(evidence_.landmarks.size(), 0);
}

bool DiskWatch::is_complete() const {
  return (evidence_.mark || !has_marks_) && !layout_changed_ &&
         std::ranges::all_of(evidence_.landmarks,
                             [](const Landmark& each) { return each.checksum.has_value(); });
}

bool DiskWatch::is_quiet(size_t landmark, uint64_t since) const {
  const uint64_t block = evidence_.landmarks[landmark].block;
  return last_write_[landmark] <= since &&
         std::ranges::none_of(writing_,
                              [block](const Writing& each) { return each.touches(block); });
}

Task<> DiskWatch::run() {
  Duration survey_pause = kWatchTick;
  Duration retry_pause{0};
  Instant next_survey;
  int quiet_ticks = 0;
  while (!is_stopped()) {
    if (is_complete()) {
      quiet_ticks = 0;
      co_await doze_.sleep_until_interrupted(std::chrono::hours(24));
      continue;
    }
    const uint64_t before = writes_;
    const Duration tick = context_.budget.limited() ? kWatchTickUnderBudget : kWatchTick;
    co_await doze_.sleep(tick + retry_pause);
    if (is_stopped()) break;
    const Gate::Pass pass(hooks_.requests);
    quiet_ticks = writes_ == before ? quiet_ticks + 1 : 0;
    if (!context_.budget.allows(blocks_to_bytes(1))) continue;
    // A raw disk may have its busiest block where a partition table would be.
    if (layout_changed_ && context_.loop.now() >= next_survey) {
      co_await survey_again();
      survey_pause = std::min(survey_pause * 3 / 2, kLongestWatchPause);
      next_survey = context_.loop.now() + survey_pause;
    }
    const bool worked = co_await renew(before, quiet_ticks >= kQuietTicksForMark);
    retry_pause = worked ? Duration(0) : std::min(2 * retry_pause + tick, kLongestWatchPause);
  }
}

Task<> DiskWatch::renew() {
  if (is_stopped()) co_return;
  const Gate::Pass pass(hooks_.requests);
  const bool worked = co_await renew(writes_, true);
  // An error can be ignored: the cache is then out of service, and the ledger says so.
  if (worked) static_cast<void>(co_await journal_.commit(journal_.end()));
}

// A new landmark has no checksum yet, so it needs no word in the log.
Task<> DiskWatch::survey_again() {
  layout_changed_ = false;
  const DiskSurvey survey = co_await context_.options.survey(*disk_);
  if (is_stopped()) co_return;
  std::vector<Landmark> landmarks = choose_landmarks(disk_->info().size, survey);
  keep_own(landmarks);
  bool withdrew = evidence_.uuid != survey.uuid;
  for (Landmark& landmark : landmarks) landmark.checksum = evidence_.checksum_of(landmark.block);
  for (const Landmark& old : evidence_.landmarks) {
    withdrew |= old.checksum && std::ranges::count(landmarks, old.block, &Landmark::block) == 0;
  }
  evidence_.uuid = survey.uuid;
  evidence_.landmarks = std::move(landmarks);
  last_write_.assign(evidence_.landmarks.size(), writes_);
  if (withdrew) withdrawn_at_ = hooks_.log_volume();
}

Task<bool> DiskWatch::renew(uint64_t quiet_since, bool with_mark) {
  std::vector<uint64_t> blocks;
  for (size_t i = 0; i < evidence_.landmarks.size(); ++i) {
    const Landmark& landmark = evidence_.landmarks[i];
    if (!landmark.checksum && is_quiet(i, quiet_since)) blocks.push_back(landmark.block);
  }
  with_mark = with_mark && has_marks_ && !evidence_.mark && writing_.empty();
  if (is_stopped() || (blocks.empty() && !with_mark)) co_return true;
  const uint64_t begun = writes_;
  const Status flushed = co_await hooks_.flush_disk();
  if (!flushed.ok()) co_return false;

  bool renewed = false;
  bool failed = false;
  for (const uint64_t block : blocks) {
    if (is_stopped()) co_return true;
    const std::optional<uint32_t> checksum = co_await read_checksum(*disk_, block);
    failed |= !checksum;
    const auto found = std::ranges::find(evidence_.landmarks, block, &Landmark::block);
    const auto index = static_cast<size_t>(found - evidence_.landmarks.begin());
    if (!checksum || found == evidence_.landmarks.end() || !is_quiet(index, begun)) continue;
    found->checksum = checksum;
    renewed = true;
  }
  if (with_mark) {
    const std::optional<WriteMark> mark = co_await disk_->write_mark();
    if (writes_ == begun) evidence_.mark = mark;
    renewed |= writes_ == begun;
    failed |= !mark;
  }
  if (!renewed) co_return !failed;
  hooks_.log_volume();
  context_.budget.limited() ? journal_.commit_eventually() : journal_.commit_soon();
  co_return !failed;
}

}  // namespace tenure
