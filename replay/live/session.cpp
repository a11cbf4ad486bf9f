#include "replay/live/session.h"

#include <fmt/core.h>

#include <algorithm>
#include <filesystem>

#include "base/log.h"
#include "base/rbd_location.h"
#include "base/text.h"
#include "io/loop_threads.h"
#include "io/open_device.h"
#include "io/signatures.h"
#include "replay/live/cache_target.h"
#include "replay/live/device_target.h"
#include "replay/live/fit.h"
#include "replay/live/guards.h"
#include "replay/live/metered_target.h"
#include "replay/offline/oracle_target.h"
#include "replay/progress_bar.h"
#include "replay/sim/engine_sim.h"

namespace tenure {
namespace {

/// Every common filesystem can hold a sparse file of this size.
constexpr Bytes kMaxCreatedDisk = 1024_GiB;

bool modifies_disk(const TraceSummary& trace) { return trace.block_writes + trace.discards > 0; }

void refuse_shared_devices(const TraceSummary& trace, const ReplaySetup& setup) {
  if (setup.cache && (*setup.cache == setup.disk || same_device(*setup.cache, setup.disk))) {
    throw UsageError("--cache and --backing are the same device");
  }
  if (same_device(trace.name, setup.disk) || same_device(trace.name, setup.cache.value_or(""))) {
    throw UsageError(trace.name + " is the trace, so it cannot be replayed onto");
  }
}

/// `oracle` gets its over-provisioning on top of the cache size.
CachePlan replay_plan(SimCase settings) {
  if (settings.policy == kOraclePolicy) settings.cache_size = oracle_flash_size(settings);
  return plan_for(settings);
}

/// The cache device, checked but not yet written.
struct ClaimedCache {
  std::unique_ptr<Device> flash;
  CachePlan plan;
};

ClaimedCache claim_flash(EventLoop& loop, const std::string& path, const ReplaySetup& setup) {
  if (is_rbd_location(path)) throw UsageError("--cache must be a local device or file");
  SimCase settings = setup.settings;
  const bool sized = settings.cache_size > 0_B;
  if (!sized && !is_nbd_uri(path) && !std::filesystem::exists(path)) {
    throw UsageError(path + " does not exist: give --cache-size to create it");
  }
  if (sized) provide_sparse_file(path, replay_plan(settings).device_size(0));
  ClaimedCache cache{open_device(loop, path)};
  const DeviceInfo info = cache.flash->info();
  const std::optional<CachePlan> found = claim_cache(loop, *cache.flash, path, setup.overwrite);
  if (found && !setup.container_size_given)
    settings.container_size = found->layouts[0].container_size;
  if (found && !sized && !setup.shards_given && settings.policy != kOraclePolicy)
    settings.shards = static_cast<uint32_t>(found->shards());

  if (sized && info.zones) {
    throw UsageError("--cache-size is not for a zoned device: use tenure format --size");
  }
  if (sized) {
    cache.plan = replay_plan(settings);
  } else if (found && found->layouts[0].container_size == settings.container_size &&
             found->shards() == settings.shards) {
    cache.plan = *found;
  } else {
    const auto container_size =
        setup.container_size_given ? std::optional(settings.container_size) : std::nullopt;
    cache.plan =
        CachePlan::fit({info}, {.container_size = container_size, .shards = settings.shards})
            .or_throw();
  }
  const Bytes needed = cache.plan.device_size(0);
  if (!is_regular_file(path)) {
    if (needed <= info.size) return cache;
    throw UsageError(fmt::format("--cache-size {} needs a device of {}, and {} has {}",
                                 format_bytes(settings.cache_size), format_bytes(needed), path,
                                 format_bytes(info.size)));
  }
  if (needed > info.size) {
    cache.flash.reset();
    create_file(path, needed);
    cache.flash = open_device(loop, path);
  }
  return cache;
}

std::optional<NvmeHealth> health_of(const NvmeDrive* drive) {
  if (drive == nullptr) return std::nullopt;
  Result<NvmeHealth> health = drive->read_health();
  if (health.ok()) return *health;
  log_warning("leaving out the drive's wear: {}", health.status().message());
  return std::nullopt;
}

ReplayOutcome measure_replay(const LoopThreads& threads, const Trace& trace, ReplayTarget& target,
                             const ReplaySetup& setup, Verifier* verifier) {
  EventLoop& loop = threads[0];
  const std::unique_ptr<NvmeDrive> drive = NvmeDrive::open(setup.cache.value_or(setup.disk));
  const std::optional<NvmeHealth> before = health_of(drive.get());
  Progress progress;
  const ProgressBar bar("Replaying", [&] { return progress.share(); });
  Result<ReplayResult> result =
      loop.run(replay_trace(threads.loops(), trace, target, setup.pace, verifier, progress));
  const std::optional<NvmeHealth> after = health_of(drive.get());
  const Status stopped = loop.run(target.stop());
  ReplayOutcome outcome{std::move(result).or_throw()};
  stopped.or_throw();
  if (const auto usage = target.disk_usage())
    outcome.disk = usage->since(outcome.result.disk_in_warm_up);
  if (before && after) outcome.wear = DriveWear{drive->identity(), *before, *after};
  return outcome;
}

}  // namespace

ReplayOutcome run_replay(const Trace& trace, const ReplaySetup& setup) {
  const TraceSummary& summary = trace.summary();
  check_pace(setup.pace, summary);
  refuse_shared_devices(summary, setup);
  const bool writes = modifies_disk(summary);
  if (writes && !setup.overwrite && is_remote(setup.disk)) require_scratch(setup.disk);

  const std::unique_ptr<EventLoop> loop = EventLoop::create();
  ClaimedCache cache;
  if (setup.cache) cache = claim_flash(*loop, *setup.cache, setup);
  provide_sparse_file(setup.disk, std::min(summary.address_space, kMaxCreatedDisk));
  // --overwrite may be meant for the cache alone, so it never makes a trace of reads write.
  const bool stamps = setup.verify && (writes || is_scratch_file(setup.disk));
  const bool read_only = !writes && !stamps && !setup.cache;
  const std::unique_ptr<Device> disk =
      open_device(*loop, setup.disk,
                  {.access = read_only ? DeviceAccess::kReadOnly : DeviceAccess::kExclusive,
                   .may_rewrite_neighbours = true});
  if (writes && !setup.overwrite) require_scratch(setup.disk);
  if (writes && disk->info().zones)
    throw Failure(setup.disk + " is zoned, and takes no writes in place");

  const Bytes sector_size = setup.cache ? Bytes{kSectorSize} : disk->info().sector_size;
  const Trace fitted = buffer_trace(fit_trace(trace, disk->info().size, sector_size, setup.wrap));
  std::unique_ptr<Verifier> verifier;
  if (setup.verify) {
    verifier = std::make_unique<Verifier>(fitted);
    const auto start = stamps ? Verifier::Start::kStamp : Verifier::Start::kSurvey;
    loop->run(verifier->prepare(*loop, *disk, start)).or_throw();
  }
  const LoopThreads threads(*loop, std::min(setup.threads, setup.settings.shards));
  MeteredDevice metered(*loop, *disk, setup.settings.disk_cost);
  if (!setup.cache) {
    DeviceTarget bare(metered);
    MeteredTarget target(bare, metered);
    return measure_replay(threads, fitted, target, setup, verifier.get());
  }
  if (setup.overwrite && !is_nbd_uri(*setup.cache)) wipe_signatures(*setup.cache);
  const bool is_engine = setup.settings.policy != kOraclePolicy;  // It meters its own disk.
  const std::unique_ptr<ReplayTarget> target =
      open_cache_target(threads.loops(), fitted, setup.settings, cache.plan, *cache.flash,
                        is_engine ? *disk : metered);
  MeteredTarget oracle(*target, metered);
  ReplayOutcome outcome =
      measure_replay(threads, fitted, is_engine ? *target : oracle, setup, verifier.get());
  outcome.plan = cache.plan;
  return outcome;
}

}  // namespace tenure
