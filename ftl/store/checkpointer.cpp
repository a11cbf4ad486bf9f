#include "ftl/store/checkpointer.h"

#include <algorithm>

#include "ftl/engine/engine.h"

namespace tenure {
namespace {

// Bounds the time that one commit spends looking for something to fill its page with.
constexpr uint32_t kMaxSpareSteps = 2048;

}  // namespace

uint64_t Checkpointer::steps_behind() const {
  const CheckpointProgress& progress = engine_.journal.progress();
  const uint64_t pages = engine_.journal.open_page() - progress.start;
  const uint64_t period = engine_.layout.checkpoint_period();
  const uint64_t due = (pages * engine_.layout.slots() + period - 1) / period;
  return due - std::min(due, progress.cursor);
}

void Checkpointer::advance() {
  Journal& journal = engine_.journal;
  uint64_t spare_steps = kMaxSpareSteps;
  do {
    uint64_t steps = steps_behind();
    if (steps == 0) {
      const size_t needed = journal.progress().cursor == 0 ? kPagePayloadSize / 2
                                                           : 2 * PayloadBuilder::kSmallRecordSize;
      const size_t room = journal.room_in_page();
      if (room < needed || spare_steps == 0) return;
      steps = std::min(spare_steps, room / PayloadBuilder::kSmallRecordSize - 1);
      spare_steps -= step(steps);
    } else {
      step(steps);
    }
  } while (journal.progress().cursor != 0);
}

uint64_t Checkpointer::step(uint64_t most) {
  Journal& journal = engine_.journal;
  CheckpointProgress& progress = journal.progress();
  if (progress.cursor == 0) {
    for (const Volume* volume : engine_.volumes) journal.append(volume->record());
    progress.cursor = 1;
    return 1;
  }

  const Slot from{static_cast<uint32_t>(progress.cursor - 1)};
  const ContainerId id = engine_.shape.container_of(from);
  const Container& container = engine_.containers[id];
  // All that is known about a container opened during this checkpoint is in it already.
  const bool recent = container.opened_in_page > progress.start;
  const Slot first = engine_.shape.first_slot(id);
  const uint64_t left = engine_.shape.slots_per_container - (raw(from) - raw(first));
  if (!recent && from == first) journal.append(engine_.containers.record(id));
  uint64_t steps = 1;
  if (recent || container.used == 0) {
    progress.cursor += left;
  } else {
    steps = std::min(most, left);
    // An append may close a page, which takes the cursor as it stands then.
    for (Slot slot = from; slot < from + steps; slot = slot + 1, ++progress.cursor) {
      const BlockIndex::Entry& entry = engine_.catalog[slot];
      if (entry.logged) journal.append(PutRecord{slot, entry.key(), entry.dirty, entry.value});
    }
  }

  if (progress.cursor > engine_.shape.slots()) {
    progress = {.tail = progress.start, .start = journal.open_page()};
    ++engine_.flash.counters.checkpoints;
  }
  return steps;
}

Task<Status> Checkpointer::rewrite_everything() {
  Journal& journal = engine_.journal;
  const uint64_t start = journal.open_page();
  // The current checkpoint runs to its end first. The ring has no room to keep the old tail
  // through a whole new one.
  while (journal.durable_tail() < start) {
    while (journal.progress().tail < start && journal.has_room() && !engine_.flash.failed())
      step(1);
    TENURE_CO_TRY(journal.commit(journal.mark()));
  }
  co_return Status();
}

}  // namespace tenure
