// How a Cache starts and stops.

#include <cerrno>

#include "base/log.h"
#include "ftl/cache.h"
#include "ftl/format/log_reader.h"
#include "ftl/shards/balancer.h"
#include "ftl/shards/continuity.h"
#include "ftl/shards/joint_binding.h"

namespace tenure {
namespace {

Shard::Found blank_shard(const ShardSet& set, size_t shard) {
  const Layout& layout = set.plan().layout_of(shard);
  return {.superblock = {set.slices.members().id, layout},
          .image = std::make_unique<LogImage>(layout),
          .flash_health = set.slices.absence(shard)};
}

Task<Status> read_shard(const ShardSet& set, size_t shard, Shard::Found& found) {
  if (!set.slices.absence(shard).ok()) {
    found = blank_shard(set, shard);
    co_return Status();
  }
  Device& flash = set.slices.of(shard);
  // What a killed process wrote may be readable without being durable.
  found.flash_health = co_await flash.flush();
  if (!found.flash_health.ok() && !set.options.accept_read_only) co_return found.flash_health;
  Result<Superblock> superblock = co_await set.slices.superblock_of(shard);
  if (!superblock.ok()) co_return superblock.status();
  if (superblock->damaged_copies > 0)
    log_warning("a superblock of {} is damaged; its parity or its twin stands in for it",
                flash.info().name);
  found.superblock = *superblock;
  Result<std::unique_ptr<LogImage>> image =
      co_await read_log(set.loop_of(shard), flash, *superblock);
  if (image.ok()) found.image = std::move(*image);
  co_return image.status();
}

Task<Status> note_in(Status& outcome, Task<Status> work) {
  outcome = co_await work;
  co_return Status();
}

/// A slice that cannot be read counts as absent, so that it does not lock the others' data in.
Task<Status> read_shards(ShardSet& set, std::vector<Shard::Found>& found) {
  std::vector<Status> outcomes(found.size());
  const auto read = [&](size_t shard) {
    return note_in(outcomes[shard], read_shard(set, shard, found[shard]));
  };
  TENURE_CO_TRY(set.on_all(read));
  for (size_t shard = 0; shard < found.size(); ++shard) {
    if (outcomes[shard].ok()) continue;
    if (outcomes[shard].code() == ENOTSUP) co_return outcomes[shard];
    set.slices.give_up(shard, outcomes[shard]);
    found[shard] = blank_shard(set, shard);
  }
  co_return Status();
}

Task<Status> start_shard(ShardSet& set, size_t shard, Shard::Found& found, CacheOptions options) {
  Result<std::unique_ptr<Shard>> started =
      co_await Shard::start(set.loop_of(shard), set.slices.of(shard), std::move(found),
                            std::move(options), set.ledger.of(shard));
  if (!started.ok()) co_return started.status();
  set.shards[shard] = std::move(*started);
  co_return Status();
}

// A shard that wrote a disk would falsify what another, not yet started, has noted of it.
Task<Status> run_shard(ShardSet& set, size_t shard, bool all_have_started) {
  if (set.shards[shard]) co_await set.shards[shard]->run(all_have_started);
  if (Mirror* mirror = set.slices.mirror_of(shard);
      mirror != nullptr && all_have_started && !set.options.offline)
    mirror->start();
  co_return Status();
}

Task<Status> quiesce_shard(ShardSet& set, size_t shard) {
  if (Mirror* mirror = set.slices.mirror_of(shard)) co_await mirror->stop();
  co_return co_await set.shards[shard]->quiesce();
}

Task<Status> close_shard(ShardSet& set, size_t shard, bool is_its_turn) {
  if (!is_its_turn) co_return Status();
  co_return co_await set.shards[shard]->close();
}

// A sample could hold a write of another shard that the disk then loses. No shard runs a task now.
void agree_on_rest(ShardSet& set, const SharedVolume& volume) {
  bool at_rest = true;
  for (size_t shard = 0; shard < set.shards.size(); ++shard)
    at_rest &= set.shards[shard]->is_at_rest(volume.parts[shard].id);
  for (size_t shard = 0; shard < set.shards.size(); ++shard) {
    set.shards[shard]->is_at_rest(volume.parts[shard].id) = at_rest;
  }
}

Task<Status> stop_shards(ShardSet& set) {
  set.stopping = true;
  set.stop_signal.notify_all();
  co_await set.chores.wait_for_at_most(0);
  const auto quiesce = [&](size_t shard) { return quiesce_shard(set, shard); };
  Status status = co_await set.on_all(quiesce);
  for (const auto& volume : set.volumes) {
    if (!volume->detached) agree_on_rest(set, *volume);
  }
  // The first shard samples the disks, and the others get the same answers.
  set.sample_once(true);
  for (const bool first : {true, false}) {
    const auto close = [&](size_t shard) { return close_shard(set, shard, (shard == 0) == first); };
    status.update(co_await set.on_all(close));
  }
  set.sample_once(false);
  co_return status;
}

Task<Status> start_shards(ShardSet& set, std::vector<Shard::Found> found) {
  std::vector<CacheOptions> options;
  for (size_t shard = 0; shard < found.size(); ++shard) {
    CacheOptions& own = options.emplace_back(ShardSet::options_for(set.plan(), shard, set.options));
    own.accept_read_only |= !set.slices.absence(shard).ok() || set.plan().layouts.size() > 1;
    if (found.size() > 1) own.survey = [&set](Device& port) { return set.survey(port); };
  }
  set.sample_once(true);
  TENURE_CO_TRY(bind_together(set, found, options));
  set.sample_once(false);
  for (size_t i = 0; i < set.volumes.size(); ++i) {
    SharedVolume& volume = *set.volumes[i];
    for (size_t shard = 0; shard < found.size(); ++shard)
      volume.parts[shard].id = found[shard].bindings[i].record.id;
    set.publish(volume, volume.parts[0].id);
    volume.work_of_start = volume.metered.restart();
  }

  const auto start = [&](size_t shard) {
    return start_shard(set, shard, found[shard], options[shard]);
  };
  Status status = co_await set.on_all(start);
  const auto run = [&](size_t shard) { return run_shard(set, shard, status.ok()); };
  TENURE_CO_TRY(set.on_all(run));
  if (status.ok() && (set.shards.size() > 1 || set.loops.size() > 1))
    set.chores.spawn(keep_in_balance(set));
  co_return status;
}

}  // namespace

Task<Result<std::unique_ptr<Cache>>> Cache::open(std::vector<Loop*> loops, CacheMembers members,
                                                 std::vector<Backing> disks, CacheOptions options,
                                                 Ledger& ledger) {
  const Instant begun = loops[0]->now();
  auto set = std::make_unique<ShardSet>(std::move(loops), std::move(members), disks,
                                        std::move(options), ledger);
  co_await set->slices.assemble();
  std::vector<Shard::Found> found(set->shards.size());
  TENURE_CO_TRY(read_shards(*set, found));
  TENURE_CO_TRY(start_shards(*set, std::move(found)));
  set->start_took = set->home.now() - begun;
  co_return std::make_unique<Cache>(std::move(set));
}

Task<Result<std::unique_ptr<Cache>>> Cache::open(Loop& loop, Device& flash,
                                                 std::vector<Backing> disks, CacheOptions options,
                                                 Ledger& ledger) {
  Result<CacheMembers> members = co_await find_members(flash);
  if (!members.ok()) co_return members.status();
  std::vector<Loop*> loops = {&loop};
  co_return co_await open(std::move(loops), std::move(*members), std::move(disks),
                          std::move(options), ledger);
}

Task<Result<std::unique_ptr<Cache>>> Cache::open_blank(Loop& loop, Device& flash, CachePlan plan,
                                                       std::vector<Backing> disks,
                                                       CacheOptions options, Ledger& ledger) {
  CacheMembers members{CacheId{1}, std::move(plan), {}};
  members.ssds.push_back({flash.info().name, &flash});
  auto set = std::make_unique<ShardSet>(std::vector(1, &loop), std::move(members), disks,
                                        std::move(options), ledger);
  std::vector<Shard::Found> found;
  for (size_t shard = 0; shard < set->shards.size(); ++shard)
    found.push_back(blank_shard(*set, shard));
  TENURE_CO_TRY(start_shards(*set, std::move(found)));
  co_return std::make_unique<Cache>(std::move(set));
}

Bytes Cache::memory_needed(const CachePlan& plan, const CacheOptions& options, size_t volumes) {
  Bytes sum;
  for (size_t shard = 0; shard < plan.shards(); ++shard)
    sum += Shard::memory_needed(plan.layout_of(shard), ShardSet::options_for(plan, shard, options),
                                volumes);
  return sum;
}

Cache::Cache(std::unique_ptr<ShardSet> set)
    : set_(std::move(set)), continuity_(std::make_unique<Continuity>(*set_)) {}

Cache::~Cache() = default;

Task<Status> Cache::stop() {
  if (!set_) co_return breakdown();
  co_return co_await stop_shards(*set_);
}

}  // namespace tenure
