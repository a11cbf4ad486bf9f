#include "ftl/store/catalog.h"

#include <algorithm>

#include "ftl/engine/engine.h"

namespace tenure {

void Catalog::count_recovered() {
  since_.fill(engine_.loop.now());
  for (Slot slot{}; raw(slot) < index_.slots(); slot = slot + 1) {
    if (!index_[slot].used) continue;
    Container& container = engine_.containers[engine_.shape.container_of(slot)];
    ++container.used;
    container.written = engine_.shape.slots_per_container;
    ++engine_.volume_of(index_[slot].key()).cached_blocks;
    if (index_[slot].dirty) count_dirty(slot, 1);
  }
}

void Catalog::introduce_to_policy() {
  for (const ContainerId id : engine_.containers.sort_recovered()) {
    const Slot first = engine_.shape.first_slot(id);
    for (Slot slot = first; slot < first + engine_.shape.slots_per_container; slot = slot + 1) {
      if (index_[slot].used)
        engine_.policy->placed(slot, index_[slot].key(), {}, Arrival::kRecovered);
    }
    engine_.policy->sealed(id, Stream{});
  }
  policy_knows_ = true;
}

std::optional<Slot> Catalog::find_dirty(BlockKey key) const {
  const std::optional<Slot> slot = find(key);
  return slot && index_[*slot].dirty ? slot : std::nullopt;
}

LogPosition Catalog::clean_copies_end(Slot slot) const {
  const BlockKey key = index_[slot].key();
  return std::min(engine_.volume_of(key).intents.last_drop(key),
                  engine_.containers[engine_.shape.container_of(slot)].dirtied_at);
}

void Catalog::add(const NewCopy& copy, std::optional<Slot> replaced) {
  const bool moves = copy.arrival == Arrival::kCopiedForward;
  const Departure departure = moves ? Departure::kCopiedForward : Departure::kOverwritten;
  if (copy.dirty && dirty_[rising_] == 0) since_[rising_] = engine_.loop.now();
  bool tide = rising_;
  bool captured = false;
  if (replaced && index_[*replaced].dirty) {
    TENURE_CHECK(copy.dirty);
    BlockIndex::Entry& old = index_[*replaced];
    // The disk lacks the block for as long as before, unless the old data is on its way there.
    captured = moves && old.captured;
    if (moves || !old.captured) tide = old.tide;
    engine_.policy->removed(*replaced, copy.key, departure);
    count_dirty(*replaced, -1);
    old.shadow = *replaced != copy.slot;
  } else {
    if (replaced) drop(*replaced, departure);
    ++engine_.volume_of(copy.key).cached_blocks;
  }

  if (!index_[copy.slot].used) {
    index_.insert(copy.slot, copy.key);
    ++engine_.containers[engine_.shape.container_of(copy.slot)].used;
  }
  BlockIndex::Entry& entry = index_[copy.slot];
  entry.value = copy.buffer;
  entry.dirty = copy.dirty;
  entry.tide = tide;
  entry.captured = captured;
  if (copy.dirty) {
    count_dirty(copy.slot, 1);
    engine_.containers[engine_.shape.container_of(copy.slot)].dirtied_at = engine_.journal.end();
  }
  engine_.policy->placed(copy.slot, copy.key, copy.placement, copy.arrival);
}

void Catalog::log(Slot slot, uint32_t checksum) {
  BlockIndex::Entry& entry = index_[slot];
  entry.logged = true;
  entry.value = checksum;
  const LogPosition position =
      engine_.journal.append(PutRecord{slot, entry.key(), entry.dirty, checksum});
  if (!entry.dirty) return;
  note_dirty_record(entry.key(), position);
  forget_older_copies(slot, true);
}

void Catalog::drop(Slot slot, Departure departure) {
  const BlockKey key = index_[slot].key();
  if (policy_knows_) engine_.policy->removed(slot, key, departure);
  --engine_.volume_of(key).cached_blocks;
  if (index_[slot].dirty) {
    count_dirty(slot, -1);
    forget_older_copies(slot, false);
  }
  log_drop(slot);
  vacate(slot);
}

void Catalog::mark_clean(Slot slot) {
  BlockIndex::Entry& entry = index_[slot];
  count_dirty(slot, -1);
  entry.dirty = false;
  entry.captured = false;
  forget_older_copies(slot, false);
  if (entry.logged) note_dirty_record(entry.key(), engine_.journal.append(CleanRecord{slot}));
}

void Catalog::postpone(Slot slot) {
  BlockIndex::Entry& entry = index_[slot];
  entry.captured = false;
  if (entry.tide == rising_) return;
  if (dirty_[rising_] == 0) since_[rising_] = engine_.loop.now();
  --dirty_[entry.tide];
  ++dirty_[rising_];
  entry.tide = rising_;
}

bool Catalog::mark_damaged(Slot slot) {
  const bool first_time = !index_[slot].damaged;
  index_[slot].damaged = true;
  return first_time;
}

bool Catalog::is_ebbing(Slot slot) const {
  const BlockIndex::Entry& entry = index_[slot];
  return entry.current() && entry.dirty && entry.tide != rising_;
}

void Catalog::turn_tide() {
  TENURE_CHECK(ebbing() == 0);
  rising_ = !rising_;
}

void Catalog::count_dirty(Slot slot, int change) {
  const BlockIndex::Entry& entry = index_[slot];
  dirty_[entry.tide] += change;
  engine_.containers[engine_.shape.container_of(slot)].dirty += change;
  engine_.volume_of(entry.key()).dirty_blocks += change;
}

void Catalog::vacate(Slot slot) {
  --engine_.containers[engine_.shape.container_of(slot)].used;
  index_.erase(slot);
}

void Catalog::forget_older_copies(Slot slot, bool replaced_in_log) {
  while (const std::optional<Slot> older = index_.older(slot)) {
    if (!replaced_in_log) log_drop(*older);
    vacate(*older);
  }
}

void Catalog::log_drop(Slot slot) {
  const BlockIndex::Entry& entry = index_[slot];
  if (!entry.logged) return;
  const LogPosition position = engine_.journal.append(DropRecord{slot});
  if (entry.dirty) {
    note_dirty_record(entry.key(), position);
  } else {
    engine_.volume_of(entry.key()).intents.note_drop(entry.key(), position);
  }
}

void Catalog::note_dirty_record(BlockKey key, LogPosition position) {
  engine_.volume_of(key).last_dirty_record = position;
  engine_.journal.note_dirty_change();
}

}  // namespace tenure
