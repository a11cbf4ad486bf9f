#include "ftl/background/destage_planner.h"

#include <algorithm>
#include <functional>

#include "ftl/common/block_range.h"

namespace tenure {
namespace {

// Runs are measured in pieces, which bounds the work for each.
constexpr uint64_t kLongestMeasuredRun = 1024;

}  // namespace

void sort_plan(DestagePlan& plan) { std::ranges::sort(plan, std::greater()); }

bool continues_dirty_run(const Catalog& catalog, BlockKey key) {
  if (key.block() == 0) return false;
  const std::optional<Slot> slot = catalog.find_dirty(key);
  if (!slot || !has_sector(catalog[*slot].valid, 0)) return false;
  const std::optional<Slot> before = catalog.find_dirty(BlockKey::from_bits(key.bits() - 1));
  return before && has_sector(catalog[*before].valid, kSectorsPerBlock - 1);
}

std::optional<Slot> DestagePlanner::advance(uint64_t& passed) {
  const CacheShape& shape = context_.shape;
  const Slot slot{static_cast<uint32_t>(cursor_)};
  const bool skips = !containers_[shape.container_of(slot)].may_hold_dirty(volume_);
  const uint64_t step = skips ? shape.slots_per_container - cursor_ % shape.slots_per_container : 1;
  passed += step;
  cursor_ = (cursor_ + step) % shape.slots();
  if (skips) return std::nullopt;
  const BlockIndex::Entry& entry = catalog_[slot];
  if (entry.current() && entry.dirty && entry.key().volume() == volume_) return slot;
  return std::nullopt;
}

Task<> DestagePlanner::plan_pass(DestagePlan& plan) {
  plan.clear();
  uint64_t found = 0;
  BlockKey last;
  for (uint64_t passed = 0, steps = 1; passed < context_.shape.slots() && plan.size() < kMostKeys &&
                                       found < catalog_.dirty_of(volume_).draining();
       ++steps) {
    if (steps % kScanStep == 0) co_await context_.loop.yield();
    const std::optional<Slot> slot = advance(passed);
    if (!slot || !catalog_.is_draining(*slot)) continue;
    const BlockKey key = catalog_[*slot].key();
    // One key stands for all of a large write.
    if (found++ == 0 || key != last + 1 || !continues_dirty_run(catalog_, key)) plan.push_back(key);
    last = key;
  }
  sort_plan(plan);
}

bool DestagePlanner::starts_run(BlockKey key) const {
  return key.block() % kLongestMeasuredRun == 0 || !continues_dirty_run(catalog_, key);
}

DestagePlanner::Run DestagePlanner::measure(BlockKey first) const {
  Run run{.first = first};
  LogPosition last_written{};
  do {
    const Slot slot = catalog_.find(first + run.blocks).value();
    last_written =
        std::max(last_written, containers_[context_.shape.container_of(slot)].dirtied_at);
  } while (!starts_run(first + ++run.blocks));
  // The log is the clock, so that the choice does not depend on how fast requests come.
  const uint64_t age = raw(journal_.end()) - raw(last_written) + 1;
  run.worth = static_cast<float>(run.blocks) * static_cast<float>(age);
  return run;
}

Task<> DestagePlanner::plan_room(DestagePlan& plan, uint64_t wanted) {
  runs_.clear();
  uint64_t found = 0;
  uint64_t work = 0;
  for (uint64_t passed = 0; passed < context_.shape.slots() && runs_.size() < kMostKeys; ++work) {
    if (work >= kScanStep) {
      work = 0;
      co_await context_.loop.yield();
    }
    const std::optional<Slot> slot = advance(passed);
    if (!slot || !starts_run(catalog_[*slot].key())) continue;
    runs_.push_back(measure(catalog_[*slot].key()));
    found += runs_.back().blocks;
    work += runs_.back().blocks;
  }
  // A sweep that saw only part of the cache takes only the best part of that.
  if (runs_.size() == kMostKeys) wanted = std::min(wanted, found / 4);

  std::ranges::sort(runs_, std::greater(), &Run::worth);
  plan.clear();
  uint64_t planned = 0;
  for (const Run& run : runs_) {
    plan.push_back(run.first);
    planned += run.blocks;
    if (planned >= wanted) break;
  }
  sort_plan(plan);
}

}  // namespace tenure
