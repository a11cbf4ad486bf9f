#include "ftl/background/collector.h"

#include <algorithm>

namespace tenure {
namespace {

using namespace std::chrono_literals;

constexpr Duration kParkedFor = 30s;

// Free containers kept ready, so that a burst need not wait for a reclaim. A small cache cannot
// afford any, and reclaims when a stream asks.
uint32_t headroom_for(const CacheShape& shape) {
  constexpr uint32_t kMostSlots = 4096;
  return std::min(shape.containers / 128, std::max(1U, kMostSlots / shape.slots_per_container));
}

}  // namespace

Collector::Collector(Context& context, Flash& flash, Journal& journal, Containers& containers,
                     Catalog& catalog, Appender& appender, FlashReader& reader,
                     PinnedRanges& pinned, Destager& destager)
    : context_(context),
      flash_(flash),
      journal_(journal),
      containers_(containers),
      catalog_(catalog),
      appender_(appender),
      reader_(reader),
      pinned_(pinned),
      destager_(destager),
      headroom_(headroom_for(context.shape)),
      data_(kChunkBlocks * kBlockSize) {
  to_destage_.reserve(kChunkBlocks);
}

void Collector::retry_parked() {
  const Instant now = context_.loop.now();
  const auto due = std::ranges::stable_partition(parked_, [&](const Parked& each) {
    return now < each.until && !(each.was_dirty && containers_[each.id].dirty == 0);
  });
  for (const Parked& each : due) containers_.seal(each.id);
  parked_.erase(due.begin(), due.end());
}

uint32_t Collector::candidates() const {
  return containers_.count(ContainerState::kSealed) - static_cast<uint32_t>(parked_.size());
}

bool Collector::needs_space() const {
  return containers_.available() <
         Containers::kSpare + std::max(headroom_, containers_.in_demand() ? 1U : 0U);
}

bool Collector::is_busy() const {
  return reclaiming_ || (needs_space() && candidates() > 0 && is_running());
}

bool Collector::is_stuck() const {
  return needs_space() && !is_busy() && !appender_.is_writing() && appender_.has_free_buffer();
}

Task<> Collector::run() {
  while (is_running()) {
    std::optional<ContainerId> victim;
    if (candidates() > 0) {
      victim = needs_space() ? context_.policy->choose_victim() : context_.policy->expire();
    }
    if (!victim) {
      co_await context_.collector_work.wait();
      continue;
    }
    TENURE_CHECK(containers_[*victim].state == ContainerState::kSealed);
    reclaiming_ = true;
    co_await reclaim(*victim);
    reclaiming_ = false;
    if (!needs_space()) containers_.clear_demand();
    context_.progress.notify_all();
    if (!containers_.in_demand() || containers_[*victim].used > 0) co_await context_.loop.yield();
  }
}

Task<> Collector::reclaim(ContainerId id) {
  const Container& container = containers_[id];
  const uint32_t slots = context_.shape.slots_per_container;
  containers_.set_state(id, ContainerState::kReclaiming);

  // Every reclaim must gain room, so only part of a container may be copied.
  const uint32_t retained = co_await count_retained(id);
  const bool worth_it = retained <= slots - slots / 8;
  copies_left_ = std::max(slots - slots / 4, retained) - retained;

  for (uint32_t done = 0; worth_it && done < slots && container.used > 0; done += kChunkBlocks) {
    if (done > 0) co_await context_.loop.yield();
    co_await journal_.wait_for_room();
    if (!is_running()) break;
    const Slot first = context_.shape.first_slot(id) + done;
    const size_t count = std::min<size_t>(kChunkBlocks, slots - done);
    const Instant now = context_.loop.now();
    for (size_t i = 0; i < count; ++i) judge(first + i, i, now);
    co_await copy_selected(count);
    if (container.used > 0) co_await destage_and_evict(first, count);
  }

  // Superseded dirty copies may remain. They are freed once their replacements are logged.
  Status status;
  if (container.used > container.dirty) {
    status = co_await appender_.make_durable(Appender::Which::kDirty);
  }
  if (status.ok() && container.used == 0) {
    containers_.release(id);
  } else {
    containers_.set_state(id, ContainerState::kSealed);
    parked_.push_back({id, context_.loop.now() + kParkedFor, container.dirty > 0});
  }
}

Task<uint32_t> Collector::count_retained(ContainerId id) {
  uint32_t retained = 0;
  if (pinned_.empty() && !catalog_.has_least_shares()) co_return retained;
  std::array<uint32_t, kMaxVolumes> evicted{};
  for (uint32_t i = 0; i < context_.shape.slots_per_container; ++i) {
    const BlockIndex::Entry& entry = catalog_[context_.shape.first_slot(id) + i];
    if (entry.current()) {
      const VolumeId volume = entry.key().volume();
      const bool stays = pinned_.holds(entry.key(), context_.loop.now()) ||
                         evicted[raw(volume)] >= catalog_.spare_blocks(volume);
      ++(stays ? retained : evicted[raw(volume)]);
    }
    if (i % kScanStep == kScanStep - 1) co_await context_.loop.yield();
  }
  co_return retained;
}

void Collector::judge(Slot slot, size_t position, Instant now) {
  sources_[position].state = BlockSource::State::kAbsent;
  const BlockIndex::Entry& entry = catalog_[slot];
  if (!entry.current()) return;
  const Verdict verdict = context_.policy->keep(slot, entry.key());
  placements_[position] = verdict.placement;
  if (pinned_.holds(entry.key(), now) || catalog_.spare_blocks(entry.key().volume()) == 0) {
    select(slot, position);
  } else if (verdict.store && copies_left_ > 0 &&
             context_.budget.allows(blocks_to_bytes(copies_selected_ + 1))) {
    --copies_left_;
    select(slot, position);
  } else if (!entry.dirty) {
    evict(slot);
  }
}

void Collector::select(Slot slot, size_t position) {
  sources_[position] = reader_.locate(slot, block_at(data_.span(), position));
  ++copies_selected_;
}

Task<> Collector::copy_selected(size_t count) {
  if (std::exchange(copies_selected_, 0) == 0) co_return;
  co_await reader_.load(std::span(sources_).first(count), data_.span());
  for (size_t i = 0; i < count; ++i) {
    const BlockSource& source = sources_[i];
    if (source.state == BlockSource::State::kAbsent) continue;
    const BlockIndex::Entry& entry = catalog_[source.slot];
    if (entry.current() && source.state == BlockSource::State::kBad) {
      // A dirty block stays where it is, and keeps its container, in case it can be read later.
      static_cast<void>(reader_.handle_bad_block(entry.key(), source.slot));
      continue;
    }
    while (entry.current()) {
      const Appender::Block block{entry.key(),    block_at(data_.span(), i),
                                  placements_[i], WriteCause::kCopyForward,
                                  entry.dirty,    entry.valid};
      if (appender_.try_append(block)) break;
      if (appender_.has_free_buffer() || flash_.failed()) {
        if (!entry.dirty) evict(source.slot);
        break;
      }
      co_await context_.progress.wait();
    }
  }
}

Task<> Collector::destage_and_evict(Slot first, size_t count) {
  to_destage_.clear();
  for (Slot slot = first; slot < first + count; slot = slot + 1) {
    const BlockIndex::Entry& entry = catalog_[slot];
    if (entry.current() && entry.dirty) to_destage_.push_back(entry.key());
  }
  if (!to_destage_.empty()) co_await destager_.destage(to_destage_);
  co_await journal_.wait_for_room();

  // A block that is still dirty has a slow or failing disk. It is copied forward, even over the
  // budget, if that can empty the container.
  const auto is_dirty = [this](BlockKey key) { return catalog_.find_dirty(key).has_value(); };
  if (std::ranges::count_if(to_destage_, is_dirty) > copies_left_) copies_left_ = 0;
  for (size_t i = 0; i < count; ++i) {
    sources_[i].state = BlockSource::State::kAbsent;
    const BlockIndex::Entry& entry = catalog_[first + i];
    if (!entry.current()) continue;
    if (!entry.dirty && catalog_.spare_blocks(entry.key().volume()) == 0) {
      select(first + i, i);
    } else if (!entry.dirty) {
      evict(first + i);
    } else if (copies_left_ > 0 && !entry.damaged) {
      --copies_left_;
      select(first + i, i);
    }
  }
  co_await copy_selected(count);
}

void Collector::evict(Slot slot) {
  ++flash_.counters.evicted_blocks;
  catalog_.drop(slot, Departure::kEvicted);
}

}  // namespace tenure
