#include "ftl/checkpointer.h"

#include "ftl/engine.h"

namespace tenure {
namespace {

// Bounds the time that one commit spends looking for something to fill its page with.
constexpr uint32_t kMaxSpareSteps = 2048;

}  // namespace

bool Checkpointer::is_behind() const {
  const CheckpointProgress& progress = engine_.journal.progress();
  const uint64_t pages = engine_.journal.open_page() - progress.start;
  return progress.cursor * engine_.layout.checkpoint_period() < pages * engine_.layout.slots();
}

void Checkpointer::advance() {
  Journal& journal = engine_.journal;
  uint32_t spare_steps = kMaxSpareSteps;
  do {
    const size_t needed = journal.progress().cursor == 0 ? kPagePayloadSize / 2
                                                         : 2 * PayloadBuilder::kSmallRecordSize;
    if (!is_behind() && (journal.room_in_page() < needed || spare_steps-- == 0)) return;
    step();
  } while (journal.progress().cursor != 0);
}

void Checkpointer::step() {
  Journal& journal = engine_.journal;
  CheckpointProgress& progress = journal.progress();
  if (progress.cursor == 0) {
    for (const Volume* volume : engine_.volumes) journal.append(volume->record());
    progress.cursor = 1;
    return;
  }

  const Slot slot{static_cast<uint32_t>(progress.cursor - 1)};
  const ContainerId id = engine_.shape.container_of(slot);
  const Container& container = engine_.containers[id];
  // All that is known about a container opened during this checkpoint is in it already.
  const bool recent = container.opened_in_page > progress.start;
  const Slot first = engine_.shape.first_slot(id);
  if (!recent && slot == first) journal.append(engine_.containers.record(id));
  if (recent || container.used == 0) {
    progress.cursor = uint64_t{raw(first)} + engine_.shape.slots_per_container + 1;
  } else {
    const BlockIndex::Entry& entry = engine_.catalog[slot];
    if (entry.logged) journal.append(PutRecord{slot, entry.key(), entry.dirty, entry.value});
    ++progress.cursor;
  }

  if (progress.cursor > engine_.shape.slots()) {
    progress = {.tail = progress.start, .start = journal.open_page()};
    ++engine_.flash.counters.checkpoints;
  }
}

Task<Status> Checkpointer::rewrite_everything() {
  Journal& journal = engine_.journal;
  const uint64_t start = journal.open_page();
  // The current checkpoint runs to its end first. The ring has no room to keep the old tail
  // through a whole new one.
  while (journal.durable_tail() < start) {
    while (journal.progress().tail < start && journal.has_room() && !engine_.flash.failed()) step();
    TENURE_CO_TRY(journal.commit(journal.mark()));
  }
  co_return Status();
}

}  // namespace tenure
