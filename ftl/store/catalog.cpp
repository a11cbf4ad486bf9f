#include "ftl/store/catalog.h"

#include <algorithm>
#include <utility>

namespace tenure {

void Catalog::count_recovered() {
  for (DirtyBlocks& blocks : dirty_by_volume_) blocks.since.fill(context_.loop.now());
  for (Slot slot{}; raw(slot) < index_.slots(); slot = slot + 1) {
    if (!index_[slot].used()) continue;
    Container& container = containers_[context_.shape.container_of(slot)];
    ++container.used;
    container.written = raw(slot) % context_.shape.slots_per_container + 1;
    ++volumes_.of(index_[slot].key()).cached_blocks;
    if (!index_[slot].dirty) continue;
    count_dirty(slot, 1);
    const BlockKey key = index_[slot].key();
    if (!follows_dirty(key)) ++dirty_by_volume_[raw(key.volume())].runs;
  }
}

void Catalog::introduce_to_policy() {
  for (const ContainerId id : containers_.sort_recovered()) {
    const Slot first = context_.shape.first_slot(id);
    for (Slot slot = first; slot < first + context_.shape.slots_per_container; slot = slot + 1) {
      if (index_[slot].used())
        context_.policy->placed(slot, index_[slot].key(), {}, Arrival::kRecovered);
    }
    if (containers_[id].state == ContainerState::kSealed) context_.policy->sealed(id, Stream{});
  }
  policy_knows_ = true;
}

std::optional<Slot> Catalog::find_dirty(BlockKey key) const {
  const std::optional<Slot> slot = find(key);
  return slot && index_[*slot].dirty ? slot : std::nullopt;
}

LogPosition Catalog::clean_copies_end(Slot slot) const {
  const BlockKey key = index_[slot].key();
  return std::min(volumes_.of(key).intents.last_drop(key),
                  containers_[context_.shape.container_of(slot)].dirtied_at);
}

void Catalog::add(const NewCopy& copy, std::optional<Slot> replaced) {
  const bool moves = copy.arrival == Arrival::kCopiedForward;
  const Departure departure = moves ? Departure::kCopiedForward : Departure::kOverwritten;
  DirtyBlocks& blocks = dirty_by_volume_[raw(copy.key.volume())];
  if (copy.dirty) blocks.note_filling(context_.loop.now());
  bool generation = blocks.filling;
  bool captured = false;
  if (replaced && index_[*replaced].dirty) {
    TENURE_CHECK(copy.dirty && covers(copy.valid, index_[*replaced].valid));
    BlockIndex::Entry& old = index_[*replaced];
    // An overwrite keeps the old generation, so that a hot block is destaged in time too. If
    // destage has already read the old data, the new data starts afresh.
    captured = moves && old.captured;
    if (moves || !old.captured) generation = old.generation;
    context_.policy->removed(*replaced, copy.key, departure);
    count_dirty(*replaced, -1);
    if (*replaced != copy.slot) {
      index_.make_shadow(*replaced);
      shadow_behind(copy.buffer, copy.slot) = replaced;
    }
  } else {
    if (replaced) drop(*replaced, departure);
    ++volumes_.of(copy.key).cached_blocks;
    if (copy.dirty) count_run(copy.key, 1);
  }

  if (!index_[copy.slot].used()) {
    index_.insert(copy.slot, copy.key);
    volumes_.of(copy.key).counters.stored_bytes += blocks_to_bytes(1);
    ++containers_[context_.shape.container_of(copy.slot)].used;
  }
  BlockIndex::Entry& entry = index_[copy.slot];
  entry.value = copy.buffer;
  entry.valid = copy.valid;
  entry.dirty = copy.dirty;
  entry.generation = generation;
  entry.captured = captured;
  if (copy.dirty) {
    count_dirty(copy.slot, 1);
    containers_[context_.shape.container_of(copy.slot)].dirtied_at = journal_.end();
  }
  context_.policy->placed(copy.slot, copy.key, copy.placement, copy.arrival);
  Volume& volume = volumes_.of(copy.key);
  if (!replaced && volume.cached_blocks > volume.most_blocks()) trim_to_share(volume, copy.slot);
}

// A hand goes round the sealed containers. It evicts up to two blocks for each that is added, so a
// volume that is over its share comes down to it. Open containers have the newest blocks, and are
// spared unless the sealed ones have failed to make room.
void Catalog::trim_to_share(Volume& volume, Slot newest) {
  const CacheShape& shape = context_.shape;
  const uint64_t goal = std::max(volume.most_blocks() + 2, volume.cached_blocks) - 2;
  const bool takes_open =
      volume.cached_blocks > volume.most_blocks() + volume.most_blocks() / 128 + 2;
  Slot& hand = volume.trim_hand;
  for (uint32_t steps = 0; steps < 1024 && volume.cached_blocks > goal; ++steps) {
    if (raw(hand) >= shape.slots()) hand = Slot{};
    const ContainerId id = shape.container_of(hand);
    const ContainerState state = containers_[id].state;
    if (containers_[id].used == 0 ||
        (state != ContainerState::kSealed && !(takes_open && state == ContainerState::kOpen))) {
      hand = shape.first_slot(id) + shape.slots_per_container;
      continue;
    }
    const BlockIndex::Entry& entry = index_[hand];
    if (entry.current() && !entry.dirty && entry.key().volume() == volume.id() && hand != newest)
      drop(hand, Departure::kDropped);
    hand = hand + 1;
  }
}

void Catalog::log(Slot slot, uint32_t checksum, std::optional<uint32_t> unflushed) {
  BlockIndex::Entry& entry = index_[slot];
  const std::optional<Slot> shadow = take_shadow(slot);
  entry.logged = true;
  entry.value = checksum;
  const LogPosition position =
      journal_.append(PutRecord{slot, entry.key(), entry.dirty, checksum, entry.valid, unflushed});
  if (!entry.dirty) return;
  note_dirty_record(entry.key(), position);
  forget_shadows(shadow, true);
}

void Catalog::drop(Slot slot, Departure departure) {
  const BlockKey key = index_[slot].key();
  if (policy_knows_) context_.policy->removed(slot, key, departure);
  --volumes_.of(key).cached_blocks;
  if (index_[slot].dirty) {
    count_dirty(slot, -1);
    count_run(key, -1);
    forget_shadows(take_shadow(slot), false);
  }
  log_drop(slot);
  vacate(slot);
}

void Catalog::mark_clean(Slot slot) {
  BlockIndex::Entry& entry = index_[slot];
  count_dirty(slot, -1);
  count_run(entry.key(), -1);
  entry.dirty = false;
  entry.captured = false;
  forget_shadows(take_shadow(slot), false);
  if (entry.logged) note_dirty_record(entry.key(), journal_.append(CleanRecord{slot}));
}

void Catalog::postpone(Slot slot) {
  BlockIndex::Entry& entry = index_[slot];
  entry.captured = false;
  DirtyBlocks& blocks = dirty_by_volume_[raw(entry.key().volume())];
  if (entry.generation == blocks.filling) return;
  blocks.note_filling(context_.loop.now());
  count_dirty(slot, -1);
  entry.generation = blocks.filling;
  count_dirty(slot, 1);
}

bool Catalog::mark_damaged(Slot slot) {
  const bool first_time = !index_[slot].damaged;
  count_dirty(slot, -1);
  index_[slot].damaged = true;
  count_dirty(slot, 1);
  return first_time;
}

bool Catalog::is_draining(Slot slot) const {
  const BlockIndex::Entry& entry = index_[slot];
  return entry.current() && entry.dirty &&
         entry.generation != dirty_of(entry.key().volume()).filling;
}

void Catalog::begin_pass(VolumeId volume) {
  DirtyBlocks& blocks = dirty_by_volume_[raw(volume)];
  TENURE_CHECK(blocks.draining() == 0);
  blocks.filling = !blocks.filling;
}

void Catalog::count_dirty(Slot slot, int change) {
  const BlockIndex::Entry& entry = index_[slot];
  const VolumeId volume = entry.key().volume();
  dirty_ += change;
  if (entry.damaged) dirty_by_volume_[raw(volume)].damaged += change;
  dirty_by_volume_[raw(volume)].by_generation[entry.generation] += change;
  containers_[context_.shape.container_of(slot)].count_dirty(volume, change);
  volumes_[volume].dirty_blocks += change;
}

// A block that turns dirty starts a run, lengthens one, or joins two.
void Catalog::count_run(BlockKey key, int change) {
  const int neighbours =
      (follows_dirty(key) ? 1 : 0) + ((key + 1).block() != 0 && find_dirty(key + 1) ? 1 : 0);
  dirty_by_volume_[raw(key.volume())].runs += static_cast<int64_t>(change) * (1 - neighbours);
}

bool Catalog::follows_dirty(BlockKey key) const {
  return key.block() != 0 && find_dirty(BlockKey::from_bits(key.bits() - 1));
}

void Catalog::vacate(Slot slot) {
  --containers_[context_.shape.container_of(slot)].used;
  index_.erase(slot);
}

std::optional<Slot>& Catalog::shadow_behind(uint32_t buffer, Slot slot) {
  const size_t position = size_t{buffer} * kMaxBufferSlots + raw(slot) % kMaxBufferSlots;
  if (position >= shadows_.size()) shadows_.resize((size_t{buffer} + 1) * kMaxBufferSlots);
  return shadows_[position];
}

std::optional<Slot> Catalog::take_shadow(Slot slot) {
  if (index_[slot].logged) return std::nullopt;
  return std::exchange(shadow_behind(index_[slot].value, slot), std::nullopt);
}

void Catalog::forget_shadows(std::optional<Slot> newest, bool replaced_in_log) {
  while (newest) {
    const Slot slot = *newest;
    newest = take_shadow(slot);
    if (!replaced_in_log) log_drop(slot);
    vacate(slot);
  }
}

void Catalog::log_drop(Slot slot) {
  const BlockIndex::Entry& entry = index_[slot];
  if (!entry.logged) return;
  const LogPosition position = journal_.append(DropRecord{slot});
  if (entry.dirty) {
    note_dirty_record(entry.key(), position);
  } else {
    volumes_.of(entry.key()).intents.note_drop(entry.key(), position);
  }
}

void Catalog::note_dirty_record(BlockKey key, LogPosition position) {
  volumes_.of(key).last_dirty_record = position;
  journal_.note_dirty_change();
}

}  // namespace tenure
