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
  CacheTarget(Loop& loop, CacheOptions options, Layout layout, Device& flash, Device& disk)
      : flash_(flash), layout_(layout) {
    loop.run(format_cache(flash, layout, new_replay_cache_id())).or_throw();
    cache_ =
        loop.run(Cache::open(loop, flash, {{kReplayVolume, &disk}}, std::move(options), ledger_))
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
  Task<Status> flush() override { return cache_->flush(volume_); }

  /// The engine carries on without a failed SSD, but the figures would then mean nothing.
  Task<Status> drain() override {
    TENURE_CO_TRY(cache_->drain());
    const CacheStats stats = cache_->stats();
    if (stats.flash_failed) co_return Status(EIO, "the cache failed: " + stats.flash_failure);
    co_return Status();
  }

  Task<Status> stop() override {
    const WriteOutReport report = co_await cache_->destage_all();
    Status status = report.status;
    status.update(co_await cache_->stop());
    if (!status.ok()) co_return status;
    co_return co_await format_cache(flash_, layout_, new_replay_cache_id());
  }

  [[nodiscard]] std::optional<CacheCounts> counts() const override {
    const CacheStats stats = cache_->stats();
    const VolumeCounters& volume = stats.volumes.front().counters;
    return CacheCounts{volume.block_reads, volume.block_read_hits, stats.flash.written,
                       stats.flash.erasures};
  }

 private:
  Device& flash_;
  Layout layout_;
  MemoryLedger ledger_;
  std::unique_ptr<Cache> cache_;
  VolumeId volume_{};
};

}  // namespace

void check_replay_policy(const SimCase& settings) {
  if (settings.policy == kOraclePolicy) return check_oracle_replay(settings);
  online_policy(settings.policy, settings.parameters);
}

std::unique_ptr<ReplayTarget> open_cache_target(Loop& loop, const Trace& trace,
                                                const SimCase& settings, Layout layout,
                                                Device& flash, Device& disk) {
  if (settings.policy == kOraclePolicy) {
    auto oracle = make_oracle_target(loop, trace, settings, layout, flash, disk);
    loop.run(format_cache(flash, layout, new_replay_cache_id())).or_throw();
    return oracle;
  }
  CacheOptions options =
      cache_options_for(settings, online_policy(settings.policy, settings.parameters));
  return std::make_unique<CacheTarget>(loop, std::move(options), layout, flash, disk);
}

}  // namespace tenure
