#include "ftl/shards/shard_set.h"

#include <algorithm>

#include "ftl/disks/volume.h"
#include "io/custody.h"

namespace tenure {
namespace {

Task<Status> configure_parts(Shard& shard, std::vector<std::pair<VolumeId, VolumeOptions>> parts) {
  Status status;
  for (const auto& [id, options] : parts) status.update(co_await shard.configure(id, options));
  co_return status;
}

}  // namespace

SharedVolume::SharedVolume(Loop& home, const Backing& disk, std::optional<DiskCost> cost,
                           size_t shards, size_t threads)
    : name(disk.name),
      device(*disk.device),
      options(disk.options),
      stayed_open(disk.stayed_open),
      custody(Custody::bind(device.info().custody)),
      size(usable_size(device.info())),
      read_only(options.read_only),
      metered(home, device, cost),
      shared(home, metered),
      parts(shards),
      lanes(threads) {
  for (Lane& lane : lanes) lane.cost = metered.cost();
  for (size_t shard = 0; shard < shards && shards > 1; ++shard) {
    parts[shard].port =
        std::make_unique<SharedDevice::Port>(shared, Extent{{}, device.info().size}, 0);
  }
}

ShardSet::ShardSet(std::vector<Loop*> thread_loops, CacheMembers members,
                   const std::vector<Backing>& disks, CacheOptions cache_options,
                   Ledger& disk_ledger)
    : loops(std::move(thread_loops)),
      home(*loops[0]),
      options(std::move(cache_options)),
      slices(loops, std::move(members)),
      stripes(plan().table),
      records(disk_ledger),
      bystander(disk_ledger),
      ledger(home, slices.members().has_any() ? disk_ledger : bystander, slices.members().id,
             plan().shards()),
      shards(plan().shards()),
      held_back(plan().layouts.size()),
      stop_signal(home),
      chores(home) {
  volumes.reserve(kMaxVolumes);
  for (const Backing& disk : disks)
    volumes.push_back(
        std::make_unique<SharedVolume>(home, disk, options.disk_cost, shards.size(), loops.size()));
}

ShardSet::~ShardSet() {
  chores.cancel();
  for (size_t shard = 0; shard < shards.size(); ++shard)
    loop_of(shard).call_and_wait([&] { shards[shard].reset(); });
}

VolumeOptions ShardSet::options_of(const SharedVolume& volume) const {
  VolumeOptions own = volume.options;
  own.mode = own.mode.value_or(options.mode);
  if (own.read_only && own.mode == Mode::kWriteBack) own.mode = Mode::kWriteThrough;
  return own;
}

Backing ShardSet::backing_of(SharedVolume& volume, size_t shard) const {
  Backing disk{volume.name, &volume.device_for(shard), options_of(volume), volume.stayed_open};
  if (options.write_back_suspended && disk.options.mode == Mode::kWriteBack)
    disk.options.mode = Mode::kWriteThrough;
  return disk;
}

BudgetSpec ShardSet::budget_for(const CachePlan& plan, size_t shard, BudgetSpec whole) {
  const double share = plan.share_of(shard);
  const double size_share = static_cast<double>(plan.layout_of(shard).data_size().count) /
                            static_cast<double>(plan.data_size().count);
  if (whole.kind == BudgetSpec::Kind::kBytesPerSecond) whole.amount *= share;
  if (whole.kind == BudgetSpec::Kind::kDriveWritesPerDay) whole.amount *= share / size_share;
  return whole;
}

CacheOptions ShardSet::options_for(const CachePlan& plan, size_t shard, CacheOptions whole) {
  if (plan.shards() == 1) return whole;
  whole.budget = budget_for(plan, shard, whole.budget);
  whole.dram = {
      static_cast<uint64_t>(static_cast<double>(whole.dram.count) * plan.share_of(shard))};
  whole.verify_time /= static_cast<int64_t>(plan.shards());
  whole.part = {
      .shards = static_cast<uint32_t>(plan.shards()),
      .stripe = plan.table.stripe,
      .owns = [stripes = StripeMap(plan.table), shard](
                  uint64_t block) { return stripes.shard_of(Offset{block * kBlockSize}) == shard; },
      .number = shard};
  return whole;
}

Task<Status> ShardSet::configure_volumes(std::vector<SharedVolume*> chosen) {
  std::vector<std::vector<std::pair<VolumeId, VolumeOptions>>> parts(shards.size());
  for (SharedVolume* volume : chosen) {
    volume->read_only = volume->options.read_only;
    for (size_t shard = 0; shard < parts.size(); ++shard)
      parts[shard].emplace_back(volume->parts[shard].id, backing_of(*volume, shard).options);
  }
  const auto configure = [&](size_t shard) {
    return configure_parts(*shards[shard], parts[shard]);
  };
  co_return co_await on_all(configure);
}

Task<Status> ShardSet::configure_volumes() {
  std::vector<SharedVolume*> all;
  all.reserve(volumes.size());
  for (const auto& volume : volumes) all.push_back(volume.get());
  return configure_volumes(std::move(all));
}

void ShardSet::sample_once(bool on) {
  for (const std::unique_ptr<SharedVolume>& volume : volumes) {
    volume->is_sampled = on && shards.size() > 1;
    volume->shared.remember_reads(volume->is_sampled);
    volume->survey.reset();
  }
}

Task<DiskSurvey> ShardSet::survey(Device& port) {
  Loop& here = home.or_own();
  co_await here.hop_to(home);
  // A disk that was detached and attached again is there twice.
  SharedVolume& volume =
      **std::ranges::find(volumes.rbegin(), volumes.rend(), port.info().identity,
                          [](const auto& each) { return each->device.info().identity; });
  DiskSurvey found;
  if (volume.survey) {
    found = *volume.survey;
  } else {
    found = co_await options.survey(volume.metered);
    if (volume.is_sampled) volume.survey = found;
  }
  co_await home.hop_to(here);
  co_return found;
}

}  // namespace tenure
