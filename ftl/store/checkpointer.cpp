#include "ftl/store/checkpointer.h"

#include <algorithm>

namespace tenure {
namespace {

// Bounds the time that one commit spends looking for something to fill its page with.
constexpr uint32_t kMaxSpareSteps = 2048;

}  // namespace

uint64_t Checkpointer::steps_behind() const {
  const CheckpointProgress& progress = journal_.progress();
  const uint64_t pages = journal_.open_page() - progress.start;
  const uint64_t period = context_.layout.checkpoint_period();
  const uint64_t due = (pages * context_.layout.slots() + period - 1) / period;
  return due - std::min(due, progress.cursor);
}

void Checkpointer::advance() {
  uint64_t spare_steps = kMaxSpareSteps;
  do {
    uint64_t steps = steps_behind();
    if (steps == 0) {
      const size_t needed = journal_.progress().cursor == 0 ? kPagePayloadSize / 2
                                                            : 2 * PayloadBuilder::kSmallRecordSize;
      const size_t room = journal_.room_in_page();
      if (room < needed || spare_steps == 0) return;
      steps = std::min(spare_steps, room / PayloadBuilder::kSmallRecordSize - 1);
      spare_steps -= step(steps);
    } else {
      step(steps);
    }
  } while (journal_.progress().cursor != 0);
}

uint64_t Checkpointer::step(uint64_t most) {
  CheckpointProgress& progress = journal_.progress();
  if (progress.cursor == 0) {
    journal_.repeat_superblock();
    for (const Volume* volume : volumes_.bound()) {
      journal_.append(volume->record());
      volume->intents.log_again();
    }
    progress.cursor = 1;
    return 1;
  }

  const Slot from{static_cast<uint32_t>(progress.cursor - 1)};
  const ContainerId id = context_.shape.container_of(from);
  const Container& container = containers_[id];
  // All that is known about a container opened during this checkpoint is in it already.
  const bool recent = container.opened_in_page > progress.start;
  const Slot first = context_.shape.first_slot(id);
  const uint64_t left = context_.shape.slots_per_container - (raw(from) - raw(first));
  if (!recent && from == first) journal_.append(containers_.record(id));
  uint64_t steps = 1;
  if (recent || container.used == 0) {
    progress.cursor += left;
  } else {
    steps = std::min(most, left);
    // An append may close a page, which takes the cursor as it stands then.
    for (Slot slot = from; slot < from + steps; slot = slot + 1, ++progress.cursor) {
      const BlockIndex::Entry& entry = catalog_[slot];
      if (entry.logged)
        journal_.append(PutRecord{slot, entry.key(), entry.dirty, entry.value, entry.valid});
    }
  }

  if (progress.cursor > context_.shape.slots()) {
    progress = {.tail = progress.start, .start = journal_.open_page()};
    ++flash_.counters.checkpoints;
  }
  return steps;
}

Task<Status> Checkpointer::rewrite_everything() {
  const uint64_t start = journal_.open_page();
  // The current checkpoint runs to its end first. The ring has no room to keep the old tail
  // through a whole new one.
  while (journal_.durable_tail() < start) {
    while (journal_.progress().tail < start && journal_.has_room() && !flash_.failed()) step(1);
    TENURE_CO_TRY(journal_.commit(journal_.reserve_position()));
  }
  co_return Status();
}

}  // namespace tenure
