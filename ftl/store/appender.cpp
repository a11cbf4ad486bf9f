#include "ftl/store/appender.h"

#include <algorithm>

#include "base/checksum.h"
#include "base/copy_bytes.h"

namespace tenure {
namespace {

uint32_t slots_per_buffer(const CacheShape& shape) {
  return std::min(Appender::kMaxBufferSlots, shape.slots_per_container);
}

size_t buffer_count(const CacheShape& shape) {
  return std::clamp<size_t>(shape.slots() / 8 / slots_per_buffer(shape), shape.max_streams + 8,
                            std::max(shape.max_streams + 8, 64 / shape.shards));
}

}  // namespace

Appender::Appender(Context& context, Flash& flash, Journal& journal, Containers& containers,
                   Catalog& catalog)
    : context_(context),
      flash_(flash),
      journal_(journal),
      containers_(containers),
      catalog_(catalog),
      buffer_slots_(slots_per_buffer(context.shape)),
      buffers_(buffer_count(context.shape)),
      memory_(memory_needed(context.shape).count),
      streams_(context.shape.max_streams) {
  for (auto buffer = static_cast<uint32_t>(buffers_.size()); buffer-- > 0;) free_.push_back(buffer);
  written_.reserve(buffers_.size());
  logged_early_.reserve(buffers_.size());
  context_.loop.register_memory(memory_.span());
}

Appender::~Appender() { context_.loop.unregister_memory(memory_.span()); }

Bytes Appender::memory_needed(const CacheShape& shape) {
  return blocks_to_bytes(buffer_count(shape) * slots_per_buffer(shape));
}

bool Appender::is_rewritable(Slot slot) const {
  const BlockIndex::Entry& entry = catalog_[slot];
  return !entry.logged && buffers_[entry.value].state == Buffer::State::kFilling;
}

size_t Appender::position_of(uint32_t buffer, Slot slot) const {
  return (size_t{buffer} * buffer_slots_ + raw(slot) - raw(buffers_[buffer].first)) * kBlockSize;
}

std::optional<BlockData> Appender::find_buffered(Slot slot) const {
  const auto data_in = [&](uint32_t buffer) {
    return memory_.span().subspan(position_of(buffer, slot)).first<kBlockSize>();
  };
  if (!catalog_[slot].logged) return data_in(catalog_[slot].value);
  for (const uint32_t number : logged_early_) {
    if (raw(slot) - raw(buffers_[number].first) < buffers_[number].count) return data_in(number);
  }
  return std::nullopt;
}

bool Appender::try_append(const Block& block) {
  if (flash_.failed()) return false;
  const std::optional<Slot> replaced = catalog_.find(block.key);
  if (replaced && is_rewritable(*replaced)) {
    ++flash_.counters.ram_overwrites;
    store(block, *replaced, catalog_[*replaced].value, replaced);
    return true;
  }

  StreamState* stream = find_room(block);
  if (stream == nullptr) return false;
  const uint32_t number = stream->buffer.value();
  Buffer& buffer = buffers_[number];
  const Slot slot = buffer.first + buffer.count++;
  ++buffer.by_cause[raw(block.cause)];
  context_.budget.spend(blocks_to_bytes(1));
  store(block, slot, number, replaced);

  stream->next = slot + 1;
  if (raw(slot + 1) % context_.shape.slots_per_container == 0) {
    stream->next.reset();
    buffer.seals = true;
  }
  if (!stream->next || buffer.count == buffer_slots_) submit(*stream);
  return true;
}

void Appender::store(const Block& block, Slot slot, uint32_t buffer, std::optional<Slot> replaced) {
  if (flash_.holds_data()) {
    const auto copy = memory_.span().subspan(position_of(buffer, slot)).first<kBlockSize>();
    copy_bytes(block.data, copy);
    if (block.valid != SectorMask::kAll) zero_sectors(~block.valid, copy);
    buffers_[buffer].checksums[raw(slot) - raw(buffers_[buffer].first)] = crc32c(copy);
  }
  buffers_[buffer].dirty |= block.dirty;
  const bool moves = block.cause == WriteCause::kCopyForward;
  catalog_.add({.key = block.key,
                .slot = slot,
                .buffer = buffer,
                .dirty = block.dirty,
                .valid = block.valid,
                .placement = block.placement,
                .arrival = moves ? Arrival::kCopiedForward : Arrival::kAdmitted},
               replaced);
}

// Copy-forward must not fail for want of a container: it may take the spare one, and failing that
// the open container of any other stream.
Appender::StreamState* Appender::find_room(const Block& block) {
  TENURE_CHECK(raw(block.placement.stream) < streams_.size());
  const bool moves = block.cause == WriteCause::kCopyForward;
  if (prepare(block.placement.stream, moves)) return &streams_[raw(block.placement.stream)];
  for (uint8_t other = 0; moves && other < streams_.size(); ++other) {
    if (prepare(Stream{other}, moves)) return &streams_[other];
  }
  return nullptr;
}

bool Appender::prepare(Stream stream, bool may_take_spare) {
  StreamState& state = streams_[raw(stream)];
  if (state.buffer) return true;
  if (free_.empty()) {
    wake();
    return false;
  }
  if (!state.next) {
    if (!containers_.request_free(may_take_spare)) return false;
    const ContainerId id = containers_.open(stream);
    state.next = context_.shape.first_slot(id) + containers_[id].written;
    context_.collector_work.notify_one();
  }
  state.buffer = free_.back();
  free_.pop_back();
  buffers_[*state.buffer] = {.state = Buffer::State::kFilling,
                             .first = *state.next,
                             .serial = next_serial_++,
                             .begun = context_.loop.now()};
  return true;
}

void Appender::submit(StreamState& stream) {
  const uint32_t number = stream.buffer.value();
  stream.buffer.reset();
  buffers_[number].state = Buffer::State::kWriting;
  context_.tasks.spawn(write(number));
  wake();
}

Task<> Appender::write(uint32_t number) {
  Buffer& buffer = buffers_[number];
  co_await containers_.wait_to_write(buffer.first);
  buffer.started = true;
  log_early(number);
  Status status = co_await flash_.append(
      context_.layout.slot_offset(buffer.first),
      memory_.span().subspan(position_of(number, buffer.first), buffer.count * kBlockSize),
      containers_[context_.shape.container_of(buffer.first)].stream);
  if (status.code() == kWornZone) status = abandon_zone(buffer, status);
  if (buffer.awaited_by_commit) journal_.data_written(*buffer.awaited_by_commit);
  if (!status.ok()) co_return;  // The buffer stays, and destage takes dirty blocks from it.

  for (size_t cause = 0; cause < buffer.by_cause.size(); ++cause) {
    flash_.counters.written[cause] += blocks_to_bytes(buffer.by_cause[cause]);
  }
  containers_.note_written(context_.shape.container_of(buffer.first), buffer.count);
  buffer.state = Buffer::State::kWritten;
  buffer.flush = flash_.next_flush();
  written_.push_back(number);
  wake();
}

// Clean blocks are dropped, and the stream moves on. Dirty ones may be in the log already, in place
// of their older copies, so that commit must never end.
Status Appender::abandon_zone(const Buffer& buffer, const Status& cause) {
  if (buffer.dirty) flash_.fail(cause);
  if (flash_.failed()) return flash_.failure();
  for (Slot slot = buffer.first; slot < buffer.first + buffer.count; slot = slot + 1) {
    if (catalog_[slot].used()) catalog_.drop(slot, Departure::kDropped);
  }
  const ContainerId id = context_.shape.container_of(buffer.first);
  StreamState& stream = streams_[raw(containers_[id].stream)];
  if (stream.next && context_.shape.container_of(*stream.next) == id) {
    const uint32_t slots = context_.shape.slots_per_container;
    containers_[id].forgone = slots - raw(*stream.next) % slots;
    stream.next.reset();
    if (stream.buffer) submit(stream);
  }
  return {};
}

// Two kinds of buffer wait: those bound for an emptied container, until the log is committed, and
// written ones, until the device is flushed. A commit includes a flush, so one serves both kinds.
std::optional<Instant> Appender::flush_due() const {
  const bool erasures_wait = !journal_.is_durable(containers_.last_release());
  if (erasures_wait && is_commit_pressing()) return Instant::min();
  uint32_t unsealed = 0;
  for (const uint32_t number : written_) {
    if (buffers_[number].logged) continue;  // Its commit is on its way.
    if (buffers_[number].urgent) return Instant::min();
    unsealed += buffers_[number].seals ? 1 : 0;
  }
  // The policy cannot choose a container until it is sealed, so only a small share may wait.
  if (unsealed > context_.shape.containers / 16 ||
      written_.size() > 2 * free_.size() + logged_early_.size()) {
    return Instant::min();
  }
  if (unsealed > 0 || erasures_wait) return flash_.rested_at();
  return std::nullopt;
}

bool Appender::is_commit_pressing() const {
  // They all start when the commit ends, and a burst of TRIMs stalls reads.
  constexpr uint32_t kMostErasures = 8;
  if (containers_.erasures_under_way() >= kMostErasures) return true;
  size_t held_back = 0;
  for (const Buffer& buffer : buffers_) {
    if (buffer.state != Buffer::State::kWriting) continue;
    const Container& container = containers_[context_.shape.container_of(buffer.first)];
    if (journal_.is_durable(container.emptied_at)) continue;
    if (buffer.urgent || free_.empty() || ++held_back >= buffers_.size() / 3) return true;
  }
  return false;
}

Task<> Appender::run() {
  while (!stopping_ && !flash_.failed()) {
    if (!written_.empty() && flash_.has_flushed(buffers_[written_.front()].flush)) {
      if (journal_.has_room()) {
        retire(written_.front());
        written_.erase(written_.begin());
      } else {
        co_await journal_.wait_for_room();
      }
      continue;
    }
    // A failure of either call ends the loop.
    const std::optional<Instant> due = flush_due();
    if (!due) {
      co_await context_.appender_work.wait();
    } else if (*due > context_.loop.now()) {
      co_await context_.appender_work.wait_until(*due);
    } else if (journal_.is_durable(containers_.last_release())) {
      static_cast<void>(co_await flash_.flush());
    } else {
      static_cast<void>(co_await journal_.commit(containers_.last_release()));
    }
  }
}

void Appender::log_blocks(Buffer& buffer, bool unflushed) {
  buffer.logged = true;
  for (uint32_t i = 0; i < buffer.count; ++i) {
    const Slot slot = buffer.first + i;
    if (!catalog_[slot].used()) continue;
    std::optional<uint32_t> hash;
    if (unflushed) hash = flash_.holds_data() ? content_hash(find_buffered(slot).value()) : 0;
    catalog_.log(slot, buffer.checksums[i], hash);
  }
}

// Not before its write has started: that may wait for a commit, which would then wait for the
// write.
void Appender::log_early(uint32_t number) {
  Buffer& buffer = buffers_[number];
  if (!buffer.urgent || !buffer.dirty || !buffer.started || buffer.logged || !journal_.has_room() ||
      flash_.failed())
    return;
  const Journal::DataWrite write = journal_.share_flush();
  if (buffer.state == Buffer::State::kWritten) {
    journal_.data_written(write);
  } else {
    buffer.awaited_by_commit = write;
  }
  log_blocks(buffer, true);
  logged_early_.push_back(number);
  journal_.reserve_position();
  journal_.commit_soon();
  context_.progress.notify_all();
}

void Appender::retire(uint32_t number) {
  Buffer& buffer = buffers_[number];
  if (buffer.logged) {
    std::erase(logged_early_, number);
  } else {
    log_blocks(buffer, false);
    journal_.commit_eventually();
  }
  buffer.state = Buffer::State::kFree;
  free_.push_back(number);
  context_.progress.notify_all();

  const ContainerId id = context_.shape.container_of(buffer.first);
  containers_[id].logged += buffer.count;
  if (containers_.fills(id, containers_[id].logged)) containers_.seal(id);
}

void Appender::hurry(uint32_t number) {
  Buffer& buffer = buffers_[number];
  buffer.urgent = true;
  if (buffer.state == Buffer::State::kFilling) {
    submit(streams_[raw(containers_[context_.shape.container_of(buffer.first)].stream)]);
  } else {
    log_early(number);
  }
  wake();
}

Task<Status> Appender::make_durable(Which which) {
  const uint64_t before = next_serial_;
  const auto is_awaited = [&](const Buffer& buffer) {
    return buffer.state != Buffer::State::kFree && buffer.serial < before &&
           (which == Which::kAll || (buffer.dirty && !buffer.logged));
  };
  for (uint32_t number = 0; number < buffers_.size(); ++number) {
    if (is_awaited(buffers_[number])) hurry(number);
  }
  // A buffer that was clean just now may turn dirty meanwhile, and is no concern of this call.
  const auto is_pending = [&](const Buffer& buffer) { return buffer.urgent && is_awaited(buffer); };
  while (std::ranges::any_of(buffers_, is_pending)) {
    if (flash_.failed()) co_return flash_.failure();
    co_await context_.progress.wait();
  }
  co_return Status();
}

void Appender::write_older_than(Instant dirty_before, Instant clean_before) {
  for (uint32_t number = 0; number < buffers_.size(); ++number) {
    const Buffer& buffer = buffers_[number];
    if (buffer.state == Buffer::State::kFree) continue;
    const bool absorbs_writes = buffer.state == Buffer::State::kFilling && !buffer.dirty;
    if (buffer.begun < (absorbs_writes ? clean_before : dirty_before)) hurry(number);
  }
}

bool Appender::is_writing() const {
  return std::ranges::any_of(buffers_, [](const Buffer& buffer) {
    return buffer.state != Buffer::State::kFree && (buffer.urgent || buffer.seals);
  });
}

bool Appender::holds_dirty() const {
  return std::ranges::any_of(buffers_, [](const Buffer& buffer) {
    return buffer.state != Buffer::State::kFree && buffer.dirty;
  });
}

void Appender::stop() {
  stopping_ = true;
  wake();
}

}  // namespace tenure
