#pragma once

#include <array>
#include <atomic>
#include <memory>
#include <vector>

#include "ftl/disks/run_detector.h"
#include "ftl/shards/bystander_ledger.h"
#include "ftl/shards/shard.h"
#include "ftl/shards/slices.h"
#include "ftl/shards/split_ledger.h"
#include "ftl/shards/stripe_map.h"
#include "io/metered_device.h"
#include "io/task_group.h"

namespace tenure {

/// A volume as the whole cache has it: above the shards, each of which has a Volume for it.
struct SharedVolume {
  /// What one thread sees of the clients' requests. Only that thread touches it.
  struct alignas(64) Lane {
    RunDetector read_runs;
    RunDetector write_runs;
    DiskMeter bare_disk;
    DiskCost cost;  ///< A recent copy, for threads other than home.
    VolumeCounters counters;
  };

  /// One shard's part of it. Only the shard's thread changes the counts.
  struct alignas(64) Part {
    std::unique_ptr<SharedDevice::Port> port;
    VolumeId id{kMaxVolumes};  ///< In the shard's engine, once it is there.
    std::atomic<uint64_t> changes = 0;
    std::atomic<uint64_t> flushed = 0;  ///< The changes that a flush has covered.
  };

  SharedVolume(Loop& home, const Backing& disk, std::optional<DiskCost> cost, size_t shards,
               size_t threads);

  [[nodiscard]] Device& device_for(size_t shard) {
    return parts[shard].port ? static_cast<Device&>(*parts[shard].port) : metered;
  }

  VolumeId id{};  ///< As clients know it.
  std::string name;
  Device& device;
  VolumeOptions options;
  bool stayed_open;
  std::shared_ptr<const Custody> custody;

  std::atomic<Bytes> size;
  std::atomic<bool> read_only;
  MeteredDevice metered;
  DiskWork work_of_start;
  SharedDevice shared;
  std::vector<Part> parts;
  std::vector<Lane> lanes;
  std::atomic<bool> detached = false;
  Status stranded;          ///< An error if an SSD that is not at hand may hold dirty data of it.
  bool is_sampled = false;  ///< See ShardSet::sample_once().
  std::optional<DiskSurvey> survey;
};

/// Everything that one cache has. Unless a member says otherwise, it belongs to the home thread,
/// and what other threads read does not change once the shards have started.
struct ShardSet {
  ShardSet(std::vector<Loop*> thread_loops, CacheMembers members, const std::vector<Backing>& disks,
           CacheOptions cache_options, Ledger& disk_ledger);
  ShardSet(const ShardSet&) = delete;
  ShardSet& operator=(const ShardSet&) = delete;
  ~ShardSet();

  /// One shard's share of the options, or of a budget.
  static CacheOptions options_for(const CachePlan& plan, size_t shard, CacheOptions whole);
  static BudgetSpec budget_for(const CachePlan& plan, size_t shard, BudgetSpec whole);

  [[nodiscard]] const CachePlan& plan() const { return slices.members().plan; }
  [[nodiscard]] Loop& loop_of(size_t shard) const { return *loops[shard % loops.size()]; }
  [[nodiscard]] SharedVolume* find(VolumeId id) const {
    SharedVolume* const volume = by_id[raw(id) % kMaxVolumes].load(std::memory_order_acquire);
    return volume != nullptr && volume->id == id ? volume : nullptr;
  }
  /// Lets requests from any thread find the volume.
  void publish(SharedVolume& volume, VolumeId id) {
    volume.id = id;
    by_id[raw(id) % kMaxVolumes].store(&volume, std::memory_order_release);
  }
  /// With the mode that the operator's settings come to.
  [[nodiscard]] VolumeOptions options_of(const SharedVolume& volume) const;
  /// The volume as one shard is to have it now.
  [[nodiscard]] Backing backing_of(SharedVolume& volume, size_t shard) const;

  /// Gives every shard the options of these volumes, or of all, as they are now.
  Task<Status> configure_volumes(std::vector<SharedVolume*> chosen);
  Task<Status> configure_volumes();

  /// Runs `work(shard)`, which gives a Task<Status>, for all shards at once, each on its own
  /// thread.
  template <typename Work>
  Task<Status> on_all(Work work) {
    TaskGroup all(home);
    for (size_t shard = 0; shard < shards.size(); ++shard)
      all.spawn(run_on(home, loop_of(shard), begin_on_thread(work, shard)));
    co_return co_await all.join();
  }

  /// While this is on, the shards' samples and surveys of a disk reach it only once.
  void sample_once(bool on);
  /// CacheOptions::survey for the shards.
  Task<DiskSurvey> survey(Device& port);

  std::vector<Loop*> loops;
  Loop& home;
  CacheOptions options;  ///< Its budget follows Cache::set_budget().
  Slices slices;
  StripeMap stripes;
  Ledger& records;  ///< As it was given.
  BystanderLedger bystander;
  SplitLedger ledger;
  std::vector<std::unique_ptr<SharedVolume>> volumes;  ///< In the order given. It never moves.
  std::array<std::atomic<SharedVolume*>, kMaxVolumes> by_id{};
  std::vector<std::unique_ptr<Shard>> shards;
  std::vector<bool> held_back;  ///< By member: it is ahead in wear, and on a budget for that.
  Duration start_took{0};
  bool stopping = false;
  WaitQueue stop_signal;
  TaskGroup chores;

 private:
  template <typename Work>
  static Task<Status> begin_on_thread(Work& work, size_t shard) {
    co_return co_await work(shard);
  }
};

}  // namespace tenure
