#include "ftl/store/flash_reader.h"

#include <algorithm>
#include <cerrno>
#include <optional>

#include "base/checksum.h"
#include "base/copy_bytes.h"
#include "base/log.h"

namespace tenure {

BlockSource FlashReader::locate(Slot slot, std::span<std::byte, kBlockSize> into) {
  const BlockIndex::Entry& entry = catalog_[slot];
  if (const std::optional<BlockData> data = appender_.buffered(slot)) {
    if (flash_.holds_data()) copy_bytes(*data, into);
    return {BlockSource::State::kLoaded, entry.valid, slot, 0};
  }
  containers_.pin(context_.shape.container_of(slot));
  return {BlockSource::State::kPinned, entry.valid, slot, entry.value};
}

Task<> FlashReader::load(std::span<BlockSource> sources, std::span<std::byte> data) {
  std::optional<TaskGroup> others;
  for (size_t begin = 0, end = 1; begin < sources.size(); begin = end++) {
    if (sources[begin].state != BlockSource::State::kPinned) continue;
    while (end < sources.size() && sources[end].state == BlockSource::State::kPinned &&
           sources[end].slot == sources[end - 1].slot + 1 &&
           raw(sources[end].slot) % context_.shape.slots_per_container != 0) {
      ++end;
    }
    Task<> run = load_run(sources.subspan(begin, end - begin),
                          data.subspan(begin * kBlockSize, (end - begin) * kBlockSize));
    if (end == sources.size()) {
      co_await run;
    } else {
      if (!others) others.emplace(context_.loop);
      others->spawn(std::move(run));
    }
  }
  if (others) co_await others->wait_for_at_most(0);
}

Task<> FlashReader::load_run(std::span<BlockSource> sources, std::span<std::byte> data) {
  const Status status = co_await flash_.read(context_.layout.slot_offset(sources[0].slot), data);
  if (!status.ok() && sources.size() > 1) {
    // One bad sector must not take its neighbours with it.
    for (size_t i = 0; i < sources.size(); ++i) {
      co_await load_run(sources.subspan(i, 1), block_at(data, i));
    }
    co_return;
  }
  const ContainerId container = context_.shape.container_of(sources[0].slot);
  for (size_t i = 0; i < sources.size(); ++i) {
    bool good =
        status.ok() && (!flash_.holds_data() || crc32c(block_at(data, i)) == sources[i].checksum);
    if (status.ok() && !good) ++flash_.counters.checksum_errors;
    if (!good)
      good = co_await flash_.repair(context_.layout.slot_offset(sources[i].slot), block_at(data, i),
                                    sources[i].checksum);
    sources[i].state = good ? BlockSource::State::kLoaded : BlockSource::State::kBad;
    containers_.unpin(container);
  }
}

Status FlashReader::handle_bad_block(BlockKey key, Slot slot) {
  const std::optional<Slot> current = catalog_.find(key);
  if (!current) return {};
  if (!catalog_[*current].dirty) {
    if (*current != slot) return {};
    if (context_.may_complain()) {
      log_warning(
          "{}: the cached copy of offset {} is damaged or unreadable; the disk's is used instead",
          volumes_.of(key).name(), key.offset().value);
    }
    catalog_.drop(slot, Departure::kDropped);
    return {};
  }
  Status error(EIO, fmt::format("{}: the dirty block at offset {} cannot be read from the cache",
                                volumes_.of(key).name(), key.offset().value));
  if (*current == slot && catalog_.mark_damaged(slot) && context_.may_complain()) {
    log_error("{}", error.message());
  }
  return error;
}

}  // namespace tenure
