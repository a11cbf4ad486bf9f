// What an operator asks of a Cache, carried out on all its shards.

#include <algorithm>
#include <cerrno>

#include "ftl/cache.h"
#include "ftl/shards/balancer.h"
#include "ftl/shards/continuity.h"
#include "ftl/shards/joint_stats.h"

namespace tenure {
namespace {

/// One yes or no from each shard. It lives at home.
class Vote {
 public:
  explicit Vote(const ShardSet& set) : home_(set.home), cast_(set.shards.size()), counted_(home_) {}

  /// From the shard's thread. Only its first call counts.
  Task<bool> cast(size_t shard, bool yes) {
    return run_on(home_.or_own(), home_, count(shard, yes));
  }

 private:
  Task<bool> count(size_t shard, bool yes) {
    if (!cast_[shard]) carried_ &= yes;
    cast_[shard] = true;
    counted_.notify_all();
    while (carried_ && std::ranges::count(cast_, false) > 0) co_await counted_.wait();
    co_return carried_;
  }

  Loop& home_;
  std::vector<bool> cast_;
  bool carried_ = true;
  WaitQueue counted_;
};

Task<Status> detach_part(Shard& shard, size_t index, VolumeId id, bool force, Vote& vote,
                         DetachReport& report) {
  const Shard::Agreement agree = [&vote, index](bool yes) { return vote.cast(index, yes); };
  report = co_await shard.detach(id, force, agree);
  co_await vote.cast(index, false);
  co_return Status();
}

Task<Status> destage_part(Shard& shard, WriteOutReport& report) {
  report = co_await shard.destage_all();
  co_return Status();
}

Task<Status> stop_detaching_part(Shard& shard) {
  co_await shard.stop_detaching();
  co_return Status();
}

void add_report(WriteOutReport& sum, const WriteOutReport& part) {
  sum.status.update(part.status);
  sum.written += part.written;
  merge_extents(sum.failed, part.failed);
  sum.failed.resize(std::min(sum.failed.size(), WriteOutReport::kMaxFailed));
}

}  // namespace

std::vector<VolumeId> Cache::volumes() const {
  std::vector<VolumeId> ids;
  if (!set_) return ids;
  for (const auto& volume : set_->volumes) {
    if (!volume->detached && set_->find(volume->id) == volume.get()) ids.push_back(volume->id);
  }
  return ids;
}

Bytes Cache::size(VolumeId volume) const { return set_->find(volume)->size; }

Task<WriteOutReport> Cache::destage_all() {
  std::vector<WriteOutReport> parts(set_->shards.size());
  const auto destage = [&](size_t shard) {
    return destage_part(*set_->shards[shard], parts[shard]);
  };
  WriteOutReport report;
  report.status = co_await set_->on_all(destage);
  for (const WriteOutReport& part : parts) add_report(report, part);
  for (const auto& volume : set_->volumes) report.status.update(volume->stranded);
  co_return report;
}

Task<DetachReport> Cache::detach(VolumeId id, bool force) {
  DetachReport report;
  SharedVolume* const volume = set_->find(id);
  report.write_out.status =
      volume != nullptr ? volume->stranded : Status(ENODEV, "the volume is not attached");
  if (!report.write_out.status.ok()) co_return report;
  std::vector<DetachReport> parts(set_->shards.size());
  Vote vote(*set_);
  const auto detach = [&](size_t shard) {
    return detach_part(*set_->shards[shard], shard, volume->parts[shard].id, force, vote,
                       parts[shard]);
  };
  report.write_out.status = co_await set_->on_all(detach);
  for (const DetachReport& part : parts) {
    add_report(report.write_out, part.write_out);
    report.aftermath.update(part.aftermath);
    report.lost += part.lost;
  }
  if (report.write_out.status.ok()) volume->detached = true;
  co_return report;
}

void Cache::set_budget(BudgetSpec budget) {
  set_->options.budget = budget;
  std::fill(set_->held_back.begin(), set_->held_back.end(), false);
  apply_budgets(*set_);
}

void Cache::set_suspect(size_t member, bool suspect) {
  if (!set_) return;
  for (size_t shard = 0; shard < set_->shards.size(); ++shard) {
    if (set_->plan().member_of(shard) != member) continue;
    set_->loop_of(shard).call_and_wait([&] { set_->shards[shard]->set_suspect(suspect); });
  }
}

void Cache::on_lost_writes(VolumeId volume, const std::function<void()>& handler) {
  if (!set_ || set_->find(volume) == nullptr) return;
  // The shard whose writes were lost may not flush again for long.
  set_->find(volume)->shared.on_lost_writes = handler;
  for (size_t shard = 0; shard < set_->shards.size(); ++shard) {
    set_->loop_of(shard).call_and_wait(
        [&] { set_->shards[shard]->on_lost_writes(set_->find(volume)->parts[shard].id, handler); });
  }
}

Task<Status> Cache::drain() {
  return set_->on_all([this](size_t shard) { return set_->shards[shard]->drain(); });
}

Task<> Cache::stop_detaching() {
  continuity_->stopping = true;
  const Mutex::Guard guard = co_await continuity_->changes.lock();
  if (!set_) co_return;
  const auto stop = [this](size_t shard) { return stop_detaching_part(*set_->shards[shard]); };
  static_cast<void>(co_await set_->on_all(stop));  // It cannot fail.
}

CacheStats Cache::stats() const {
  if (!set_) return continuity_->last_stats;
  CacheStats now = joint_stats(*set_);
  add_earlier_counts(now, continuity_->last_stats);
  return now;
}

}  // namespace tenure
