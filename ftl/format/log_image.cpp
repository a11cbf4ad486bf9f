#include "ftl/format/log_image.h"

#include <algorithm>

namespace tenure {
namespace {

bool replay(LogImage& image, const DropRecord& drop) {
  if (raw(drop.slot) >= image.index.slots()) return false;
  if (image.index[drop.slot].used()) image.index.erase(drop.slot);
  return true;
}

void describe(BlockIndex::Entry& entry, const PutRecord& put) {
  entry.valid = put.valid;
  entry.logged = true;
  entry.dirty = put.dirty;
  entry.value = put.checksum;
}

bool replay(LogImage& image, const PutRecord& put) {
  if (raw(put.slot) >= image.index.slots()) return false;
  BlockIndex::Entry& entry = image.index[put.slot];
  // A checkpoint mostly repeats what is known.
  if (!entry.used() || entry.key() != put.key) {
    if (entry.used()) image.index.erase(put.slot);
    if (const std::optional<Slot> replaced = image.index.find(put.key))
      image.index.erase(*replaced);
    image.index.insert(put.slot, put.key);
  }
  describe(entry, put);
  return true;
}

/// Puts for consecutive slots. A start spends most of its time here.
bool replay_run(LogImage& image, std::span<const PutRecord> puts) {
  BlockIndex& index = image.index;
  if (std::ranges::any_of(puts,
                          [&](const PutRecord& put) { return raw(put.slot) >= index.slots(); }))
    return false;
  const auto group_of = [&](size_t i) { return puts[i].key.bits() / BlockIndex::kNeighbours; };
  for (size_t i = 0; i < puts.size(); ++i) {
    if ((i == 0 || group_of(i) != group_of(i - 1)) && index[puts[i].slot].key() != puts[i].key)
      index.prefetch(puts[i].key);
  }
  for (size_t i = 0; i < puts.size();) {
    uint32_t count = 0;
    while (i + count < puts.size() && !index[puts[i + count].slot].used() &&
           puts[i + count].key == puts[i].key + count && group_of(i + count) == group_of(i))
      ++count;
    if (count > 0 && index.try_insert_group(puts[i].slot, puts[i].key, count)) {
      for (; count > 0; --count, ++i) describe(index[puts[i].slot], puts[i]);
    } else {
      replay(image, puts[i++]);
    }
  }
  return true;
}

bool replay(LogImage& image, const CleanRecord& clean) {
  if (raw(clean.slot) >= image.index.slots()) return false;
  image.index[clean.slot].dirty = false;
  return true;
}

bool replay(LogImage& image, const ContainerRecord& container) {
  if (raw(container.id) >= image.containers.size()) return false;
  image.containers[raw(container.id)] = container;
  return true;
}

bool replay(LogImage& image, const VolumeRecord& volume) {
  image.volumes[raw(volume.id)] = LogImage::Volume{volume};
  return true;
}

bool replay(LogImage& image, const UnbindRecord& unbind) {
  image.volumes[raw(unbind.id)].reset();
  image.marks.clear(unbind.id);
  return true;
}

bool replay(LogImage& image, const MarkRecord& mark) {
  image.marks.apply(mark);
  return true;
}

bool replay(LogImage& image, const IntentRecord& intent) {
  // Before the checkpoint's record of the volume there is nothing to change; that record has it.
  if (auto& volume = image.volumes[raw(intent.volume)]) {
    volume->record.intents[intent.region] = intent.marked;
  }
  return true;
}

bool replay(LogImage& image, const PolicyStateRecord& piece) {
  std::vector<std::byte>& state = image.policy_state;
  if (piece.offset == 0) state.clear();
  if (piece.offset == state.size() && state.size() < 2 * Policy::kMaxSavedState) {
    state.insert(state.end(), piece.bytes.begin(), piece.bytes.end());
  }
  return true;
}

}  // namespace

bool LogImage::apply(std::span<const std::byte> payload) {
  PayloadParser parser(payload);
  PayloadParser::PutRun room;
  while (const std::optional<Record> record = parser.next()) {
    if (!std::visit([this](const auto& each) { return replay(*this, each); }, *record)) {
      return false;
    }
    if (std::holds_alternative<PutRecord>(*record) && !replay_run(*this, parser.rest_of_run(room)))
      return false;
  }
  return !parser.malformed();
}

void LogImage::tally() {
  for (Slot slot{}; raw(slot) < index.slots(); slot = slot + 1) {
    const BlockIndex::Entry& entry = index[slot];
    if (!entry.used()) continue;
    std::optional<Volume>& volume = volumes[raw(entry.key().volume())];
    if (volume && entry.key().block() < volume->record.size.count / kBlockSize) {
      ++volume->cached;
      volume->dirty += entry.dirty ? 1 : 0;
    } else {
      index.erase(slot);
      lost_pages = std::max<uint64_t>(lost_pages, 1);
    }
  }
}

bool LogImage::in_doubt(BlockKey key) const {
  const std::optional<Volume>& volume = volumes[raw(key.volume())];
  return !volume || marks.contains(key) ||
         volume->record.intents[key.block() >> intent_region_shift(volume->record.size)];
}

}  // namespace tenure
