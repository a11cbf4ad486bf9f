#include "replay/offline/simulators.h"

#include <functional>

#include "policies/offline/unit_cache.h"
#include "policies/parameters.h"
#include "replay/offline/block_accesses.h"
#include "replay/offline/insertions.h"
#include "replay/offline/modelled_ssd.h"
#include "replay/offline/oracle.h"

namespace tenure {
namespace {

void count_stored(BlockOp op, SimResult& result) {
  const WriteCause cause = op == BlockOp::kRead ? WriteCause::kFill : WriteCause::kClientWrite;
  result.written[raw(cause)] += blocks_to_bytes(1);
}

/// A classic cache that keeps each block on one page of a modelled SSD, and never sends TRIM.
class UnitCacheOnSsd {
 public:
  UnitCacheOnSsd(UnitPolicy policy, FlashGeometry geometry, uint32_t blocks)
      : drive_(geometry),
        cache_(make_unit_cache(policy, geometry.logical_pages, blocks)),
        page_of_(blocks) {}

  void access(uint32_t block, BlockOp op, SimResult& result) {
    if (op == BlockOp::kDiscard) {
      if (cache_->remove(block)) free_pages_.push_back(page_of_[block]);
      return;
    }
    const UnitCache::Outcome outcome = cache_->access(block);
    if (outcome.hit && op == BlockOp::kRead) {
      ++result.block_read_hits;
      return;
    }
    if (!outcome.hit) page_of_[block] = outcome.evicted ? page_of_[*outcome.evicted] : free_page();
    drive_.write(page_of_[block]);
    count_stored(op, result);
  }
  [[nodiscard]] const SsdModel& drive() const { return drive_; }

 private:
  uint32_t free_page() {
    if (free_pages_.empty()) return pages_used_++;
    const uint32_t page = free_pages_.back();
    free_pages_.pop_back();
    return page;
  }

  SsdModel drive_;
  std::unique_ptr<UnitCache> cache_;
  std::vector<uint32_t> page_of_;
  std::vector<uint32_t> free_pages_;
  uint32_t pages_used_ = 0;
};

SimResult run_unit_policy(UnitPolicy policy, const Trace& trace, const SimCase& sim_case,
                          Progress& progress) {
  const FlashGeometry geometry = drive_geometry(sim_case.cache_size, sim_case);
  const uint32_t blocks = count_model_blocks(trace);
  UnitCacheOnSsd flash(policy, geometry, blocks);
  std::unique_ptr<UnitCache> dram;
  if (sim_case.dram >= blocks_to_bytes(1)) {
    dram = make_unit_cache(UnitPolicy::kLru, model_capacity(sim_case.dram), blocks);
  }
  SimResult result{.cache_size = blocks_to_bytes(geometry.logical_pages)};
  BlockNumbers numbers;
  for_each_block_access(trace, sim_case.mode, numbers, progress, [&](uint32_t block, BlockOp op) {
    if (dram && op == BlockOp::kDiscard) {
      dram->remove(block);
    } else if (dram && dram->access(block).hit && op == BlockOp::kRead) {
      ++result.block_read_hits;
      ++result.dram_hits;
      return;
    }
    flash.access(block, op, result);
  });
  add_drive_figures(flash.drive(), result);
  return result;
}

/// What reaches flash behind a DRAM tier under MIN. It starts the result with that tier's hits.
BlockSequence read_flash_sequence(const Trace& trace, const SimCase& sim_case, Progress& progress,
                                  SimResult& result) {
  result.cache_size = blocks_to_bytes(model_capacity(sim_case.cache_size));
  BlockNumbers numbers;
  BlockSequence all = read_block_sequence(trace, sim_case.mode, numbers, progress);
  if (sim_case.dram < blocks_to_bytes(1)) return all;

  const Schedule in_dram = Belady(all, model_capacity(sim_case.dram)).read_around();
  result.block_read_hits = result.dram_hits = total_hits(in_dram);
  BlockSequence rest;
  std::vector<Step> held_before(all.distinct_blocks);
  auto next = in_dram.begin();
  for (Step now = 0; now < all.size(); ++now) {
    const uint32_t block = all.blocks[now];
    if (now >= held_before[block]) rest.append(block, all.ops[now]);
    if (next != in_dram.end() && next->start == now) held_before[block] = next++->last_use + 1;
  }
  return rest;
}

/// Writes each stay to the page of its place. With `trim`, it frees the page as `min+` does.
SsdModel write_schedule(const Schedule& stays, FlashGeometry geometry, bool trim) {
  const Foresight foresight{.trim = true, .copy_forward_reduction = false};
  const std::vector<uint32_t> releases =
      trim ? release_order(stays, foresight) : std::vector<uint32_t>();
  SsdModel drive(geometry);
  auto due = releases.begin();
  for (uint32_t index = 0; index < stays.size(); ++index) {
    const Step now = stays[index].start;
    for (; due != releases.end() && *due < index && foresight.release(stays[*due]) <= now; ++due) {
      drive.trim(stays[*due].place);
    }
    drive.write(stays[index].place);
  }
  return drive;
}

SimResult run_min_policy(InsertionRule rule, bool trim, const Trace& trace, const SimCase& sim_case,
                         Progress& progress) {
  const FlashGeometry geometry = drive_geometry(sim_case.cache_size, sim_case);
  SimResult result;
  const BlockSequence sequence = read_flash_sequence(trace, sim_case, progress, result);
  const Schedule stays =
      choose_insertions(sequence, geometry.logical_pages, rule, [&](const Schedule& trial) {
        const SsdModel drive = write_schedule(trial, geometry, trim);
        return drive.host_writes() + drive.gc_writes();
      });
  result.block_read_hits += total_hits(stays);
  for (const Stay& stay : stays) count_stored(sequence.ops[stay.start], result);
  add_drive_figures(write_schedule(stays, geometry, trim), result);
  return result;
}

SimResult run_min(const Trace& trace, const SimCase& sim_case, Progress& progress) {
  return run_min_policy({.least_hits = 0}, false, trace, sim_case, progress);
}

SimResult run_min_plus(const Trace& trace, const SimCase& sim_case, Progress& progress) {
  ParameterReader parameters(sim_case.parameters);
  const InsertionRule rule{.least_hits = parameters.whole_number("min+.hits", 1, {1, 1e9}),
                           .page_budget = page_budget(trace, sim_case)};
  parameters.refuse_unknown();
  return run_min_policy(rule, sim_case.trim, trace, sim_case, progress);
}

SimResult run_oracle(const Trace& trace, const SimCase& sim_case, Progress& progress) {
  SimResult result;
  const BlockSequence sequence = read_flash_sequence(trace, sim_case, progress, result);
  const OraclePlan plan = plan_oracle(trace, sequence, sim_case);
  const ContainerPacker::Counts counts = count_oracle(sequence, plan);
  result.block_read_hits += counts.hits;
  result.written = written_by_cause(counts);
  result.erasures = counts.erasures;
  result.figures = {{"over_provisioning", plan.geometry.over_provisioning()},
                    {"buffer_containers", static_cast<double>(plan.options.buffer_containers)},
                    {"buffer_block_hits", static_cast<double>(counts.buffer_hits)}};
  return result;
}

}  // namespace

std::vector<Simulator> offline_simulators() {
  std::vector<Simulator> simulators;
  for (size_t index = 0; index < kUnitPolicyNames.size(); ++index) {
    simulators.push_back({.name = "unit-" + std::string(kUnitPolicyNames.at(index)),
                          .kind = Simulator::Kind::kBaseline,
                          .run = std::bind_front(run_unit_policy, static_cast<UnitPolicy>(index))});
  }
  simulators.push_back({.name = "min", .kind = Simulator::Kind::kOffline, .run = run_min});
  simulators.push_back({.name = "min+",
                        .kind = Simulator::Kind::kOffline,
                        .run = run_min_plus,
                        .takes = [](const std::string& key) { return key.starts_with("min+."); },
                        .obeys_budget = true});
  simulators.push_back({.name = std::string(kOraclePolicy),
                        .kind = Simulator::Kind::kOffline,
                        .run = run_oracle,
                        .takes = [](const std::string& key) { return key.starts_with("oracle."); },
                        .obeys_budget = true});
  return simulators;
}

}  // namespace tenure
