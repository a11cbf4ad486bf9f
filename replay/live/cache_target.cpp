#include "replay/live/cache_target.h"

#include <random>

#include "ftl/cache.h"
#include "ftl/format/superblock.h"
#include "replay/offline/oracle_target.h"
#include "replay/sim/engine_sim.h"

namespace tenure {
namespace {

CacheId new_replay_cache_id() {
  std::random_device random;
  return CacheId{uint64_t{random()} << 32U | random() | 1U};
}

class CacheTarget : public ReplayTarget {
 public:
  CacheTarget(const std::vector<Loop*>& loops, CacheOptions options, CachePlan plan, Device& flash,
              Device& disk)
      : loop_(*loops[0]), flash_(flash), plan_(std::move(plan)) {
    loop_.run(format()).or_throw();
    CacheMembers members = loop_.run(find_members(flash)).or_throw();
    cache_ = loop_
                 .run(Cache::open(loops, std::move(members), {{kReplayVolume, &disk}},
                                  std::move(options), ledger_))
                 .or_throw();
    volume_ = cache_->volumes().front();
  }

  Task<Status> read(Offset offset, std::span<std::byte> data) override {
    return cache_->read(volume_, offset, data);
  }
  Task<Status> write(Offset offset, std::span<const std::byte> data) override {
    return cache_->write(volume_, offset, data);
  }
  Task<Status> discard(Extent extent) override { return cache_->discard(volume_, extent); }
  [[nodiscard]] size_t thread_for(Offset offset) const override {
    return cache_->thread_for(offset);
  }
  Task<Status> flush() override { return cache_->flush(volume_); }

  /// The engine carries on without a failed SSD, but the figures would then mean nothing.
  Task<Status> drain() override {
    TENURE_CO_TRY(cache_->drain());
    const CacheStats stats = cache_->stats();
    const SsdStats& ssd = stats.ssds.front();
    if (ssd.state == SsdStats::State::kFailed)
      co_return Status(EIO, "the cache failed: " + ssd.failure);
    co_return Status();
  }

  Task<Status> stop() override {
    const WriteOutReport report = co_await cache_->destage_all();
    Status status = report.status;
    status.update(co_await cache_->stop());
    if (!status.ok()) co_return status;
    co_return co_await format();
  }

  [[nodiscard]] std::optional<CacheCounts> counts() const override {
    const CacheStats stats = cache_->stats();
    const VolumeCounters& volume = stats.volumes.front().counters;
    return CacheCounts{volume.block_reads, volume.block_read_hits, stats.flash.written,
                       stats.flash.erasures};
  }

  [[nodiscard]] std::optional<DiskUsage> disk_usage() const override {
    VolumeStats volume = cache_->stats().volumes.front();
    volume.disk.done += volume.disk_work_of_start;
    return volume.disk;
  }

 private:
  Task<Status> format() { return format_cache(loop_, {&flash_}, plan_, new_replay_cache_id()); }

  Loop& loop_;
  Device& flash_;
  CachePlan plan_;
  MemoryLedger ledger_;
  std::unique_ptr<Cache> cache_;
  VolumeId volume_{};
};

}  // namespace

void check_replay_policy(const SimCase& settings) {
  if (settings.policy == kOraclePolicy && settings.shards > 1)
    throw UsageError("the oracle has no shards: leave out --shards and --threads");
  if (settings.policy == kOraclePolicy) return check_oracle_replay(settings);
  online_policy(settings.policy, settings.parameters);
}

std::unique_ptr<ReplayTarget> open_cache_target(const std::vector<Loop*>& loops, const Trace& trace,
                                                const SimCase& settings, const CachePlan& plan,
                                                Device& flash, Device& disk) {
  if (settings.policy == kOraclePolicy) {
    Loop& loop = *loops[0];
    const Layout& layout = plan.layouts[0];
    auto oracle = make_oracle_target(loop, trace, settings, layout, flash, disk);
    loop.run(format_cache(flash, layout, new_replay_cache_id())).or_throw();
    return oracle;
  }
  CacheOptions options =
      cache_options_for(settings, online_policy(settings.policy, settings.parameters));
  return std::make_unique<CacheTarget>(loops, std::move(options), plan, flash, disk);
}

}  // namespace tenure
