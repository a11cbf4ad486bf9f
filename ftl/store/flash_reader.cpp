#include "ftl/store/flash_reader.h"

#include <algorithm>
#include <cerrno>
#include <optional>

#include "base/checksum.h"
#include "base/copy_bytes.h"
#include "base/log.h"
#include "ftl/engine/engine.h"

namespace tenure {

BlockSource FlashReader::locate(Slot slot, std::span<std::byte, kBlockSize> into) {
  const BlockIndex::Entry& entry = engine_.catalog[slot];
  if (entry.logged) {
    engine_.containers.pin(engine_.shape.container_of(slot));
    return {BlockSource::State::kPinned, slot, entry.value};
  }
  if (engine_.flash.holds_data()) copy_bytes(engine_.appender.data(slot), into);
  return {BlockSource::State::kLoaded, slot, 0};
}

Task<> FlashReader::load(std::span<BlockSource> sources, std::span<std::byte> data) {
  std::optional<TaskGroup> others;
  for (size_t begin = 0, end = 1; begin < sources.size(); begin = end++) {
    if (sources[begin].state != BlockSource::State::kPinned) continue;
    while (end < sources.size() && sources[end].state == BlockSource::State::kPinned &&
           sources[end].slot == sources[end - 1].slot + 1 &&
           raw(sources[end].slot) % engine_.shape.slots_per_container != 0) {
      ++end;
    }
    Task<> run = load_run(sources.subspan(begin, end - begin),
                          data.subspan(begin * kBlockSize, (end - begin) * kBlockSize));
    if (end == sources.size()) {
      co_await run;
    } else {
      if (!others) others.emplace(engine_.loop);
      others->spawn(std::move(run));
    }
  }
  if (others) co_await others->wait_for_at_most(0);
}

Task<> FlashReader::load_run(std::span<BlockSource> sources, std::span<std::byte> data) {
  const Status status =
      co_await engine_.flash.read(engine_.layout.slot_offset(sources[0].slot), data);
  if (!status.ok() && sources.size() > 1) {
    // One bad sector must not take its neighbours with it.
    for (size_t i = 0; i < sources.size(); ++i) {
      co_await load_run(sources.subspan(i, 1), block_at(data, i));
    }
    co_return;
  }
  const ContainerId container = engine_.shape.container_of(sources[0].slot);
  for (size_t i = 0; i < sources.size(); ++i) {
    const bool good = status.ok() && (!engine_.flash.holds_data() ||
                                      crc32c(block_at(data, i)) == sources[i].checksum);
    if (status.ok() && !good) ++engine_.flash.counters.checksum_errors;
    sources[i].state = good ? BlockSource::State::kLoaded : BlockSource::State::kBad;
    engine_.containers.unpin(container);
  }
}

Status FlashReader::give_up(BlockKey key, Slot slot) {
  const std::optional<Slot> current = engine_.catalog.find(key);
  if (!current) return {};
  if (!engine_.catalog[*current].dirty) {
    if (*current != slot) return {};
    if (engine_.complaints.allow(engine_.loop.now())) {
      log_warning(
          "{}: the cached copy of offset {} is damaged or unreadable; the disk's is used instead",
          engine_.volume_of(key).name(), key.offset().value);
    }
    engine_.catalog.drop(slot, Departure::kDropped);
    return {};
  }
  Status error(EIO, fmt::format("{}: the dirty block at offset {} cannot be read from the cache",
                                engine_.volume_of(key).name(), key.offset().value));
  if (*current == slot && engine_.catalog.mark_damaged(slot) &&
      engine_.complaints.allow(engine_.loop.now())) {
    log_error("{}", error.message());
  }
  return error;
}

}  // namespace tenure
