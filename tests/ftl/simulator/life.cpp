#include "tests/ftl/simulator/life.h"

#include <fmt/core.h>

#include <algorithm>

#include "base/log.h"

namespace tenure::testing {

namespace {

bool has_stale_copy(const CacheStats& stats) {
  return std::ranges::count(stats.ssds, SsdStats::State::kStale, &SsdStats::state) > 0;
}

}  // namespace

Life::Life(World& world, BufferPool& buffers, Coverage& coverage, bool& may_be_dirty,
           uint32_t requests)
    : world_(world),
      buffers_(buffers),
      coverage_(coverage),
      may_be_dirty_(may_be_dirty),
      requests_(requests),
      hangs_(world),
      main_(world.loop) {
  main_.spawn(live());
}

Life::~Life() {
  coverage_.timeouts += hangs_.timeouts();
  if (!cache_) return;
  const CacheStats stats = cache_->stats();
  coverage_.erasures += stats.flash.erasures;
  coverage_.checkpoints += stats.flash.checkpoints;
  coverage_.read_around_used += stats.read_around.used_blocks;
  coverage_.read_around_stored += stats.read_around.stored_blocks;
  coverage_.read_around_failures += stats.read_around.failed_reads;
  coverage_.cache_failures += stats.flash_failed ? 1 : 0;
  const auto lost = std::ranges::count(stats.ssds, SsdStats::State::kFailed, &SsdStats::state);
  coverage_.degraded_mirrors += stats.mirrored && lost == 1 ? 1 : 0;
  coverage_.rebuilds += had_stale_copy_ && !has_stale_copy(stats) && lost == 0 ? 1 : 0;
  world_.ssds.observe(stats);
  world_.record_may_say_dirty |= may_be_dirty_;
}

void Life::narrate(const char* what, Extent extent, uint32_t version, const Status& status) const {
  if (!world_.narrated) return;
  log_info("{:.6f} {} sectors {}+{} version {} {}",
           to_seconds(world_.loop.now().time_since_epoch()), what,
           extent.offset.value / kSectorSize, extent.length.count / kSectorSize, version,
           status.message());
}

void Life::report(const std::string& problem) {
  if (problem_.empty()) problem_ = problem;
}

// With sound disks and nothing dirty, nothing that happens to the cache may reach a client.
void Life::expect(const Status& status, const char* what) {
  if (status.ok()) return;
  ++coverage_.failed_requests;
  const Faults& faults = past_faults_.none() ? world_.faults : past_faults_;
  if (faults.none() || (faults.spare_the_disks() && !may_be_dirty_)) {
    report(fmt::format("{} failed: {}", what, status.message()));
  }
}

Task<> Life::live() {
  world_.serving = false;
  const bool started = co_await recover();
  if (!started) {
    phase_ = Phase::kFailed;
    co_return;
  }
  world_.serving = true;
  phase_ = Phase::kVerifying;
  // Nothing may be admitted yet: that could evict a wrong block before it is read.
  cache_->set_budget({BudgetSpec::Kind::kShareOfTraffic, 0});
  co_await verify("after recovery");
  for (World::Disk& disk : world_.disks) disk.model.recovered();
  if (cache_->stats().dirty.count == 0) verify_bare_disks();
  cache_->set_budget({});
  co_await churn();
  co_await verify("after churn");

  phase_ = Phase::kWorking;
  cache_->set_budget(world_.draw_budget());
  world_.ssds.observe(cache_->stats());
  world_.set_faults(world_.draw_faults());
  co_await work();
  if (world_.has_faults && world_.random.chance(0.5)) co_await check_liveness();
  if (cache_->stats().flash.checksum_errors > 0) report("a live block had a wrong checksum");

  world_.serving = false;
  phase_ = Phase::kStopping;
  std::vector<DiskModel::Tick> ticks;
  for (World::Disk& disk : world_.disks) ticks.push_back(disk.model.tick());
  TaskGroup alarm(world_.loop);
  alarm.spawn(report_when_overdue(std::nullopt, "the stop"));
  const Status stopped = co_await cache_->stop();
  expect(stopped, "stop");
  for (size_t i = 0; i < ticks.size() && stopped.ok(); ++i) world_.disks[i].model.flushed(ticks[i]);
  phase_ = Phase::kStopped;
}

Task<Result<std::unique_ptr<Cache>>> Life::open(std::vector<Ssd> ssds, CacheOptions options) {
  Result<CacheMembers> members = co_await find_members(std::move(ssds));
  if (!members.ok()) co_return members.status();
  std::vector<Loop*> loops = {&world_.loop};
  co_return co_await Cache::open(std::move(loops), std::move(*members),
                                 hangs_.limit(world_.backings()), std::move(options),
                                 world_.ledger);
}

Task<bool> Life::recover() {
  const Ssds::Lineup lineup = world_.draw_lineup();
  world_.set_faults(world_.random.chance(0.05) ? world_.draw_faults() : Faults());
  const CacheOptions options = world_.draw_options();
  mode_ = options.mode;
  log_info("start in {} with {} and {} bytes of DRAM", mode_name(mode_), options.policy.name,
           options.dram.count);
  const bool may_refuse = !world_.faults.none() || lineup.may_lack_newest_copy ||
                          (lineup.lacks_a_member && world_.record_may_say_dirty);
  world_.record_may_say_dirty |= mode_ == Mode::kWriteBack;
  Result<std::unique_ptr<Cache>> opened = co_await open(lineup.given, options);
  const bool had_faults = world_.has_faults;
  world_.set_faults({});
  if (!opened.ok()) {
    log_info("refused: {}", opened.status().message());
    if (!may_refuse) report("recovery failed: " + opened.status().message());
    coverage_.stale_copies_refused += lineup.may_lack_newest_copy && !had_faults ? 1 : 0;
    co_return false;
  }
  coverage_.sharded_starts += world_.ssds.plan().shards() > 1 ? 1 : 0;
  coverage_.starts_without_a_member += lineup.lacks_a_member ? 1 : 0;
  cache_ = std::move(*opened);
  volumes_ = cache_->volumes();
  const CacheStats stats = cache_->stats();
  const RecoveryStats& found = stats.recovery;
  had_stale_copy_ = has_stale_copy(stats);
  if (found.changed_disks > 0) report("recovery found clean blocks that differ from the disk");
  if (found.dirty_blocks > 0 && !may_be_dirty_) report("dirty data without write-back");
  may_be_dirty_ = found.dirty_blocks > 0 || mode_ == Mode::kWriteBack;
  world_.record_may_say_dirty = may_be_dirty_;
  coverage_.dirty_blocks_recovered += found.dirty_blocks;
  coverage_.clean_blocks_recovered += found.clean_blocks;
  co_return !had_faults;
}

Task<> Life::verify(const char* when) {
  for (size_t i = 0; i < volumes_.size(); ++i) {
    for (const Extent window : world_.disks[i].windows) {
      co_await read({world_.disks[i], volumes_[i]}, window);
    }
  }
  if (cache_->stats().flash.checksum_errors > 0) report("a live block had a wrong checksum");
  if (!problem_.empty()) problem_ = fmt::format("{}: {}", when, problem_);
}

void Life::verify_bare_disks() {
  for (World::Disk& disk : world_.disks) {
    for (const Extent window : disk.windows) {
      const std::string problem = disk.model.check_read(
          window.offset, disk.device.contents().subspan(window.offset.value, window.length.count),
          disk.model.tick());
      if (!problem.empty()) report("on the bare disk: " + problem);
    }
  }
}

// Reclaim picks at random, so some blocks outlive this and carry their history into later lives.
// A look in pass-through shows what the clean ones among them would read as once evicted.
Task<> Life::churn() {
  constexpr Bytes kPiece = 32_KiB;
  const Extent scratch = world_.disks[0].scratch;
  for (Bytes done; done < world_.ssds.plan().data_size(); done += kPiece) {
    const Extent piece{scratch.offset + world_.churned % scratch.length, kPiece};
    world_.churned += kPiece;
    expect(co_await cache_->prefetch(volumes_[0], piece), "prefetch");
  }
  if (mode_ == Mode::kWriteBack && world_.random.chance(0.7)) co_return;
  expect(co_await cache_->set_mode(Mode::kPassThrough), "set_mode");
  co_await verify("in pass-through");
  expect(co_await cache_->set_mode(mode_), "set_mode");
}

Task<> Life::work() {
  TaskGroup clients(world_.loop);
  const size_t depth = 1 + world_.random.below(8);
  for (uint32_t i = 0; i < requests_; ++i) {
    co_await clients.wait_for_at_most(depth - 1);
    clients.spawn(request());
    // Pauses let the timers run: late commits, clearing of intents, and destage by age.
    if (world_.random.chance(0.02))
      co_await world_.loop.sleep(Duration(world_.random.below(8'000'000'000)));
  }
  co_await clients.wait_for_at_most(0);
}

Task<> Life::report_when_overdue(std::optional<size_t> disk, const char* what) {
  co_await hangs_.wait_until_overdue(disk);
  report(fmt::format("{} is overdue", what));
}

// Once faults stop, every request ends in time, and the disks come to hold everything unasked.
Task<> Life::check_liveness() {
  past_faults_ = world_.faults;
  world_.set_faults({});
  for (int i = 0; i < 8; ++i) co_await request();
  expect(co_await cache_->set_mode(Mode::kWriteThrough), "set_mode");
  const Instant deadline = world_.loop.now() + std::chrono::minutes(1);
  while (cache_->stats().dirty > 0_B && world_.loop.now() < deadline) {
    co_await world_.loop.sleep(std::chrono::seconds(1));
  }
  if (cache_->stats().dirty > 0_B) report("dirty data is overdue at its disk");
}

Extent Life::draw_extent(const World::Disk& disk) {
  Random& random = world_.random;
  const Extent window = disk.windows[random.below(disk.windows.size())];
  uint64_t begin = window.offset.value + random.below(window.length.count);
  uint64_t length = 1 + random.below(random.chance(0.8) ? 3 * kBlockSize : window.length.count);
  const uint64_t unit = random.chance(0.6) ? kBlockSize : kSectorSize;
  begin = std::max(begin / unit * unit, window.offset.value);
  length = std::min((length + unit - 1) / unit * unit, window.end().value - begin);
  return {Offset{begin}, Bytes{length}};
}

Task<> Life::request() {
  const size_t which = world_.random.below(volumes_.size());
  const Target target{world_.disks[which], volumes_[which]};
  const Extent extent = draw_extent(target.disk);
  const uint64_t choice = world_.random.below(100);
  TaskGroup alarm(world_.loop);
  alarm.spawn(report_when_overdue(choice < 98 ? std::optional(which) : std::nullopt, "a request"));
  if (choice < 35) {
    co_await read(target, extent);
  } else if (choice < 83) {
    co_await change(target, extent);
  } else if (choice < 95) {
    co_await flush(target);
  } else if (choice < 98) {
    expect(co_await cache_->prefetch(target.volume, extent), "prefetch");
  } else {
    co_await operate();
  }
  ++requests_done_;
  ++coverage_.requests;
}

Task<> Life::read(Target target, Extent extent) {
  const BufferPool::Lease buffer = co_await buffers_.acquire(extent.length.count);
  const DiskModel::Tick begun = target.disk.model.tick();
  const Status status = co_await cache_->read(target.volume, extent.offset, buffer.span());
  narrate("read ends", extent, 0, status);
  expect(status, "read");
  if (status.ok()) report(target.disk.model.check_read(extent.offset, buffer.span(), begun));
}

Task<> Life::change(Target target, Extent extent) {
  const BufferPool::Lease buffer = co_await buffers_.acquire(extent.length.count);
  const uint64_t choice = world_.random.below(10);
  const uint32_t version = choice < 2 ? 0 : world_.next_version++;
  const DiskModel::Tick begun = target.disk.model.begin_write(extent, version);
  const Durability durability =
      world_.random.chance(0.1) ? Durability::kDurable : Durability::kVolatile;
  Status status;
  narrate(choice == 0 ? "discard begins" : "write begins", extent, version, status);
  if (choice == 0) {
    status = co_await cache_->discard(target.volume, extent, durability);
  } else if (choice == 1) {
    status =
        co_await cache_->write_zeroes(target.volume, extent, world_.random.chance(0.5), durability);
  } else {
    fill_sectors(buffer.span(), extent.offset, version);
    status = co_await cache_->write(target.volume, extent.offset, buffer.span(), durability);
  }
  narrate(durability == Durability::kDurable ? "FUA write ends" : "write ends", extent, version,
          status);
  expect(status, "write");
  target.disk.model.end_write(extent, begun, status.ok() && choice != 0,
                              durability == Durability::kDurable);
}

Task<> Life::flush(Target target) {
  const DiskModel::Tick begun = target.disk.model.tick();
  const Status status = co_await cache_->flush(target.volume);
  narrate("flush ends", {}, 0, status);
  expect(status, "flush");
  if (status.ok()) target.disk.model.flushed(begun);
}

Task<> Life::operate() {
  if (world_.random.chance(0.5)) {
    const Mode mode = world_.draw_mode();
    may_be_dirty_ |= mode == Mode::kWriteBack;
    expect(co_await cache_->set_mode(mode), "set_mode");
    co_return;
  }
  DiskModel& model = world_.disks[0].model;
  const DiskModel::Tick begun = model.tick();
  const WriteOutReport report = co_await cache_->destage_all();
  expect(report.status, "write_out");
  if (report.status.ok()) model.flushed(begun);
}

}  // namespace tenure::testing
