#include "ftl/background/collector.h"

#include <algorithm>

#include "ftl/engine/engine.h"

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

Collector::Collector(Engine& engine)
    : engine_(engine),
      headroom_(headroom_for(engine.shape)),
      data_(kChunkBlocks * kBlockSize),
      work_(engine.loop) {
  to_destage_.reserve(kChunkBlocks);
}

void Collector::seal(ContainerId id) {
  engine_.containers.set_state(id, ContainerState::kSealed);
  engine_.policy->sealed(id, engine_.containers[id].stream);
  wake();
}

void Collector::demand_container() {
  demanded_ = true;
  wake();
}

void Collector::retry_parked() {
  for (; !parked_.empty() && parked_.front().until <= engine_.loop.now(); parked_.pop_front()) {
    seal(parked_.front().id);
  }
}

uint32_t Collector::candidates() const {
  return engine_.containers.count(ContainerState::kSealed) - static_cast<uint32_t>(parked_.size());
}

bool Collector::needs_space() const {
  return engine_.containers.count(ContainerState::kFree) <
         kSpareContainers + std::max(headroom_, demanded_ ? 1U : 0U);
}

bool Collector::is_busy() const {
  return reclaiming_ || (needs_space() && candidates() > 0 && engine_.is_running());
}

bool Collector::is_stuck() const {
  return needs_space() && !is_busy() && !engine_.appender.is_writing() &&
         engine_.appender.has_free_buffer();
}

Task<> Collector::run() {
  while (engine_.is_running()) {
    std::optional<ContainerId> victim;
    if (candidates() > 0) {
      const Instant now = engine_.loop.now();
      victim = needs_space() ? engine_.policy->choose_victim(now) : engine_.policy->expire(now);
    }
    if (!victim) {
      co_await work_.wait();
      continue;
    }
    TENURE_CHECK(engine_.containers[*victim].state == ContainerState::kSealed);
    reclaiming_ = true;
    co_await reclaim(*victim);
    reclaiming_ = false;
    if (!needs_space()) demanded_ = false;
    engine_.progress.notify_all();
    if (!demanded_ || engine_.containers[*victim].used > 0) co_await engine_.loop.yield();
  }
}

Task<> Collector::reclaim(ContainerId id) {
  const Container& container = engine_.containers[id];
  const uint32_t slots = engine_.shape.slots_per_container;
  engine_.containers.set_state(id, ContainerState::kReclaiming);

  // Every reclaim must gain room, so only part of a container may be copied.
  const uint32_t retained = co_await count_retained(id);
  const bool worth_it = retained <= slots - slots / 8;
  copies_left_ = std::max(slots - slots / 4, retained) - retained;

  for (uint32_t done = 0; worth_it && done < slots && container.used > 0; done += kChunkBlocks) {
    if (done > 0) co_await engine_.loop.yield();
    co_await engine_.journal.wait_for_room();
    if (!engine_.is_running()) break;
    const Slot first = engine_.shape.first_slot(id) + done;
    const size_t count = std::min<size_t>(kChunkBlocks, slots - done);
    const Instant now = engine_.loop.now();
    for (size_t i = 0; i < count; ++i) judge(first + i, i, now);
    co_await copy_selected(count);
    if (container.used > 0) co_await destage_and_evict(first, count);
  }

  // What is left may be shadows, which go once the copies that replace them are logged.
  Status status;
  if (container.used > container.dirty) {
    status = co_await engine_.appender.write_out(Appender::Which::kDirty);
  }
  if (status.ok() && container.used == 0) {
    engine_.containers.release(id);
  } else {
    engine_.containers.set_state(id, ContainerState::kSealed);
    parked_.push_back({id, engine_.loop.now() + kParkedFor});
  }
}

Task<uint32_t> Collector::count_retained(ContainerId id) {
  uint32_t retained = 0;
  for (uint32_t i = 0; i < engine_.shape.slots_per_container && !engine_.retentions.empty(); ++i) {
    const BlockIndex::Entry& entry = engine_.catalog[engine_.shape.first_slot(id) + i];
    if (entry.current() && engine_.retentions.holds(entry.key(), engine_.loop.now())) ++retained;
    if (i % kScanStep == kScanStep - 1) co_await engine_.loop.yield();
  }
  co_return retained;
}

void Collector::judge(Slot slot, size_t position, Instant now) {
  sources_[position].state = BlockSource::State::kAbsent;
  const BlockIndex::Entry& entry = engine_.catalog[slot];
  if (!entry.current()) return;
  const Verdict verdict = engine_.policy->keep(slot, entry.key(), now);
  placements_[position] = verdict.placement;
  if (engine_.retentions.holds(entry.key(), now)) {
    select(slot, position);
  } else if (verdict.store && copies_left_ > 0 &&
             engine_.budget.allows(blocks_to_bytes(copies_selected_ + 1))) {
    --copies_left_;
    select(slot, position);
  } else if (!entry.dirty) {
    evict(slot);
  }
}

void Collector::select(Slot slot, size_t position) {
  sources_[position] = engine_.reader.locate(slot, block_at(data_.span(), position));
  ++copies_selected_;
}

Task<> Collector::copy_selected(size_t count) {
  if (std::exchange(copies_selected_, 0) == 0) co_return;
  co_await engine_.reader.load(std::span(sources_).first(count), data_.span());
  for (size_t i = 0; i < count; ++i) {
    const BlockSource& source = sources_[i];
    if (source.state == BlockSource::State::kAbsent) continue;
    const BlockIndex::Entry& entry = engine_.catalog[source.slot];
    if (entry.current() && source.state == BlockSource::State::kBad) {
      // A dirty block stays where it is, and keeps its container, in case it can be read later.
      static_cast<void>(engine_.reader.give_up(entry.key(), source.slot));
      continue;
    }
    while (entry.current()) {
      const Appender::Block block{entry.key(), block_at(data_.span(), i), placements_[i],
                                  WriteCause::kCopyForward, entry.dirty};
      if (engine_.appender.try_append(block)) break;
      if (engine_.appender.has_free_buffer() || engine_.flash.failed()) {
        if (!entry.dirty) evict(source.slot);
        break;
      }
      co_await engine_.progress.wait();
    }
  }
}

Task<> Collector::destage_and_evict(Slot first, size_t count) {
  to_destage_.clear();
  for (Slot slot = first; slot < first + count; slot = slot + 1) {
    const BlockIndex::Entry& entry = engine_.catalog[slot];
    if (entry.current() && entry.dirty) to_destage_.push_back(entry.key());
  }
  if (!to_destage_.empty()) co_await engine_.destager.destage(to_destage_);
  co_await engine_.journal.wait_for_room();

  // A block that the disk will not take has to move, whatever the budget.
  for (size_t i = 0; i < count; ++i) {
    sources_[i].state = BlockSource::State::kAbsent;
    const BlockIndex::Entry& entry = engine_.catalog[first + i];
    if (!entry.current()) continue;
    if (!entry.dirty) {
      evict(first + i);
    } else if (copies_left_ > 0 && !entry.damaged) {
      --copies_left_;
      select(first + i, i);
    }
  }
  co_await copy_selected(count);
}

void Collector::evict(Slot slot) {
  ++engine_.flash.counters.evicted_blocks;
  engine_.catalog.drop(slot, Departure::kEvicted);
}

}  // namespace tenure
