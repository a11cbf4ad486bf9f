#include "ftl/shards/joint_stats.h"

#include <algorithm>

namespace tenure {
namespace {

/// What is copied on a shard's thread.
struct ShardFigures {
  CacheStats stats;
  std::optional<std::array<Mirror::Copy, 2>> copies;
};

template <typename Struct, typename... Member>
void add_members(Struct& sum, const Struct& part, Member Struct::*... members) {
  ((sum.*members += part.*members), ...);
}

void add_flash(FlashCounters& sum, const FlashCounters& part) {
  using C = FlashCounters;
  for (size_t cause = 0; cause < sum.written.size(); ++cause)
    sum.written[cause] += part.written[cause];
  add_members(sum, part, &C::read, &C::trimmed, &C::erasures, &C::flushes, &C::checkpoints,
              &C::io_errors, &C::checksum_errors, &C::repaired_blocks, &C::evicted_blocks,
              &C::dram_block_hits, &C::ram_overwrites, &C::skipped_for_room,
              &C::skipped_for_budget);
}

void add_shard(CacheStats& sum, const CacheStats& part) {
  using S = CacheStats;
  using R = RecoveryStats;
  add_members(sum, part, &S::data_size, &S::data_containers, &S::cached, &S::dirty,
              &S::dirty_allowed, &S::dram_size, &S::dram_used, &S::lifetime_erasures,
              &S::lifetime_written, &S::budget_balance, &S::budget_burst, &S::budget_earned,
              &S::budget_spent);
  for (size_t state = 0; state < sum.containers.size(); ++state)
    sum.containers[state] += part.containers[state];
  for (const VolumeStats& absent : part.absent) {
    const auto known = std::ranges::find(sum.absent, absent.name, &VolumeStats::name);
    if (known == sum.absent.end()) {
      sum.absent.push_back(absent);
    } else {
      add_members(*known, absent, &VolumeStats::cached, &VolumeStats::dirty);
    }
  }
  sum.flash_failed &= part.flash_failed;
  sum.dirty_age = std::max(sum.dirty_age, part.dirty_age);
  sum.max_erase_count = std::max(sum.max_erase_count, part.max_erase_count);
  add_flash(sum.flash, part.flash);
  using A = ReadAroundStats;
  add_members(sum.read_around, part.read_around, &A::size, &A::waiting, &A::fetched_blocks,
              &A::used_blocks, &A::stored_blocks, &A::failed_reads);
  add_members(sum.recovery, part.recovery, &R::flash_read, &R::clean_blocks, &R::dirty_blocks,
              &R::dropped_blocks, &R::repaired_pages);
  sum.recovery.clean_stop &= part.recovery.clean_stop;
  sum.recovery.changed_disks = std::max(sum.recovery.changed_disks, part.recovery.changed_disks);
  for (size_t i = 0; i < std::min(sum.policy_gauges.size(), part.policy_gauges.size()); ++i)
    sum.policy_gauges[i].value += part.policy_gauges[i].value;
}

void add_part(VolumeStats& sum, const VolumeStats& part) {
  add_members(sum, part, &VolumeStats::cached, &VolumeStats::dirty);
  sum.flush_failed |= part.flush_failed;
  sum.counters += part.counters;
  VolumeTrouble& trouble = sum.trouble;
  add_members(trouble, part.trouble, &VolumeTrouble::unwritable, &VolumeTrouble::damaged,
              &VolumeTrouble::stranded);
  trouble.dirty_age = std::max(trouble.dirty_age, part.trouble.dirty_age);
  if (trouble.write_error.empty()) trouble.write_error = part.trouble.write_error;
  if (trouble.ledger_error.empty()) trouble.ledger_error = part.trouble.ledger_error;
}

/// What the clients of one volume have asked, on all threads.
struct Traffic {
  VolumeCounters counters;
  DiskWork bare;
};

std::optional<VolumeStats> join_volume(const SharedVolume& volume, const Traffic& traffic,
                                       const std::vector<ShardFigures>& shards) {
  std::optional<VolumeStats> sum;

  for (size_t shard = 0; shard < shards.size(); ++shard) {
    const std::vector<VolumeStats>& parts = shards[shard].stats.volumes;
    const auto part = std::ranges::find(parts, volume.parts[shard].id, &VolumeStats::id);
    if (part == parts.end()) continue;
    if (sum) {
      add_part(*sum, *part);
    } else {
      sum = *part;
    }
  }
  if (!sum) return sum;
  sum->id = volume.id;
  sum->counters += traffic.counters;
  sum->disk = volume.metered.usage(traffic.bare);
  sum->disk_work_of_start = volume.work_of_start;
  return sum;
}

void add_to_ssd(SsdStats& ssd, size_t copy, const ShardFigures& shard) {
  using State = SsdStats::State;
  const CacheStats& stats = shard.stats;
  State state = stats.flash_failed ? State::kFailed : State::kInService;
  std::string failure = stats.flash_failure;
  if (shard.copies) {
    const Mirror::Copy& own = (*shard.copies)[(*shard.copies)[0].label.leg == copy ? 0 : 1];
    ssd.io_errors += own.errors;
    ssd.to_rebuild += own.to_rebuild;
    if (own.state != Mirror::State::kInStep || own.awaits_label)
      state = own.failure.ok() ? State::kStale : State::kFailed;
    if (!own.failure.ok()) failure = own.failure.message();
    if (own.device == nullptr) state = State::kFailed;
  } else {
    ssd.io_errors += stats.flash.io_errors;
  }
  if (state > ssd.state) ssd.failure = failure;
  ssd.state = std::max(ssd.state, state);
  ssd.data_size += stats.data_size;
  ssd.dirty += stats.dirty;
  ssd.written += stats.flash.total_written();
  ssd.lifetime_written += stats.lifetime_written;
  ssd.erasures += stats.flash.erasures;
  ssd.checksum_errors += stats.flash.checksum_errors;
}

std::vector<SsdStats> describe_ssds(const ShardSet& set, const std::vector<ShardFigures>& shards) {
  const CachePlan& plan = set.plan();
  std::vector<SsdStats> ssds;
  for (const Ssd& ssd : set.slices.members().ssds)
    ssds.push_back({.name = ssd.name, .member = ssds.size() / plan.copies()});
  for (size_t shard = 0; shard < shards.size(); ++shard) {
    for (size_t copy = 0; copy < plan.copies(); ++copy) {
      SsdStats& ssd = ssds[plan.member_of(shard) * plan.copies() + copy];
      ssd.share += plan.share_of(shard);
      ssd.held_back = set.held_back[ssd.member];
      add_to_ssd(ssd, copy, shards[shard]);
    }
  }
  return ssds;
}

}  // namespace

CacheStats joint_stats(const ShardSet& set) {
  std::vector<ShardFigures> shards(set.shards.size());
  std::vector<Traffic> traffic(set.volumes.size());
  for (size_t thread = 0; thread < set.loops.size(); ++thread) {
    set.loops[thread]->call_and_wait([&] {
      for (size_t i = 0; i < traffic.size(); ++i) {
        traffic[i].counters += set.volumes[i]->lanes[thread].counters;
        traffic[i].bare += set.volumes[i]->lanes[thread].bare_disk.work();
      }
      for (size_t shard = thread; shard < shards.size(); shard += set.loops.size()) {
        shards[shard].stats = set.shards[shard]->stats();
        if (const Mirror* mirror = set.slices.mirror_of(shard))
          shards[shard].copies = mirror->legs();
      }
    });
  }
  // A shard with no SSD has read no log, so it has recovered from nothing.
  for (size_t shard = 0; shard < shards.size(); ++shard)
    shards[shard].stats.recovery.clean_stop |= !set.slices.absence(shard).ok();
  CacheStats sum = shards[0].stats;
  for (size_t shard = 1; shard < shards.size(); ++shard) add_shard(sum, shards[shard].stats);
  for (PolicyGauge& gauge : sum.policy_gauges) gauge.value /= static_cast<double>(shards.size());
  if (!sum.flash_failed) sum.flash_failure.clear();
  sum.mode = set.options.mode;
  sum.budget = set.options.budget;
  sum.shards = shards.size();
  sum.threads = set.loops.size();
  sum.mirrored = set.plan().table.mirrored;
  sum.recovery.took = set.start_took;
  sum.flash.flushes = set.slices.shared_flushes().value_or(sum.flash.flushes);
  sum.ssds = describe_ssds(set, shards);
  sum.volumes.clear();
  for (size_t i = 0; i < traffic.size(); ++i) {
    const SharedVolume& volume = *set.volumes[i];
    std::optional<VolumeStats> joined = join_volume(volume, traffic[i], shards);
    if (!joined || set.find(volume.id) != &volume) continue;
    joined->options = set.options_of(volume);
    sum.volumes.push_back(std::move(*joined));
  }
  return sum;
}

void add_earlier_counts(CacheStats& now, const CacheStats& earlier) {
  add_members(now, earlier, &CacheStats::uptime, &CacheStats::budget_earned,
              &CacheStats::budget_spent);
  add_flash(now.flash, earlier.flash);
  using A = ReadAroundStats;
  add_members(now.read_around, earlier.read_around, &A::fetched_blocks, &A::used_blocks,
              &A::stored_blocks, &A::failed_reads);
  for (SsdStats& ssd : now.ssds) {
    const auto before = std::ranges::find(earlier.ssds, ssd.name, &SsdStats::name);
    if (before == earlier.ssds.end()) continue;
    add_members(ssd, *before, &SsdStats::written, &SsdStats::erasures, &SsdStats::io_errors,
                &SsdStats::checksum_errors);
  }
  for (VolumeStats& volume : now.volumes) {
    const auto before = std::ranges::find(earlier.volumes, volume.id, &VolumeStats::id);
    if (before == earlier.volumes.end()) continue;
    volume.counters += before->counters;
    add_members(volume.disk, before->disk, &DiskUsage::done, &DiskUsage::bare);
    if (volume.disk.cost_source != DiskCostSource::kAssumed) continue;
    volume.disk.cost = before->disk.cost;
    volume.disk.cost_source = before->disk.cost_source;
  }
}

}  // namespace tenure
