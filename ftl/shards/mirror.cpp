#include "ftl/shards/mirror.h"

#include <algorithm>
#include <cerrno>
#include <utility>
#include <vector>

#include "base/log.h"
#include "ftl/format/wire.h"
#include "io/device_support.h"

namespace tenure {
namespace {

constexpr uint64_t kLabelMagic = 0x524d'4552'554e'4554;  // "TENUREMR"
/// The label is kept twice, behind the superblocks.
constexpr std::array<Offset, 2> kLabelOffsets = {Offset{2 * kBlockSize}, Offset{3 * kBlockSize}};
constexpr Offset kAfterLabels{4 * kBlockSize};

BlockRange blocks_of(Extent extent) { return BlockRange::touched_by(VolumeId{}, extent); }

}  // namespace

// One at a time, so that a crash leaves one of the two intact.
Task<Status> write_mirror_label(Device& device, MirrorLabel label) {
  AlignedBuffer buffer(kBlockSize);
  FieldWriter out(buffer.span());
  out.put(kLabelMagic);
  out.put(raw(label.cache));
  out.put(label.generation);
  out.put(label.leg);
  protect_page(page_at(buffer.span(), 0));
  for (const Offset offset : kLabelOffsets) {
    TENURE_CO_TRY(device.write(offset, buffer.span()));
    TENURE_CO_TRY(device.flush());
  }
  co_return Status();
}

// The first is written first, so it is the newer if they differ.
Task<std::optional<MirrorLabel>> read_mirror_label(Device& copy, CacheId cache) {
  AlignedBuffer buffer(kBlockSize);
  for (const Offset offset : kLabelOffsets) {
    const Status status = co_await copy.read(offset, buffer.span());
    if (!status.ok() || repair_page(page_at(buffer.span(), 0)) == PageState::kInvalid) continue;
    FieldReader in(buffer.span());
    if (in.get<uint64_t>() != kLabelMagic || CacheId{in.get<uint64_t>()} != cache) continue;
    const auto generation = in.get<uint64_t>();
    const auto leg = in.get<uint8_t>();
    if (leg < 2) co_return MirrorLabel{cache, leg, generation};
  }
  co_return std::nullopt;
}

Mirror::Mirror(Loop& loop, Copy first, Copy second)
    : loop_(loop),
      copies_{std::move(first), std::move(second)},
      labels_(loop),
      locks_(loop),
      stop_signal_(loop),
      rebuilder_(loop) {
  const auto rank = [](const Copy& copy) {
    return copy.device != nullptr ? copy.label.generation : 0;
  };
  if (rank(copies_[1]) > rank(copies_[0])) std::swap(copies_[0], copies_[1]);
  TENURE_CHECK(rank(copies_[0]) > 0);
  info_ = copies_[0].device->info();
  copies_[0].state = State::kInStep;
  if (rank(copies_[1]) == rank(copies_[0])) {
    copies_[1].state = State::kInStep;
    readable_copies_ = 2;
  }
  must_record_ = readable_copies_ == 1;
  if (copies_[1].device != nullptr)
    info_.sector_size = std::max(info_.sector_size, copies_[1].device->info().sector_size);
}

bool Mirror::is_last(const Copy& copy) const {
  return copy.state == State::kInStep &&
         copies_[&copy == copies_.data() ? 1 : 0].state != State::kInStep;
}

void Mirror::take_out(Copy& copy, const Status& cause) {
  if (copy.state == State::kOut) return;
  must_record_ |= copy.state == State::kInStep;
  ++copies_lost_;
  copy.state = State::kOut;
  copy.failure = cause;
  log_error("{} failed ({}); the other SSD of the mirror goes on alone", copy.device->info().name,
            cause.message());
}

/// Gives an error only for the last good copy.
Task<Status> Mirror::note(Copy& copy, Task<Status> operation) {
  Status status = co_await operation;
  if (status.ok()) co_return status;
  ++copy.errors;
  if (is_last(copy)) co_return status;
  take_out(copy, status);
  co_return Status();
}

template <typename Operation>
Task<Status> Mirror::on_both(Operation operation) {
  TaskGroup both(loop_);
  for (Copy& copy : copies_) {
    if (copy.state != State::kOut) both.spawn(note(copy, operation(*copy.device)));
  }
  co_return co_await both.join();
}

Task<Status> Mirror::read(Offset offset, std::span<std::byte> data) {
  const size_t preferred = offset.value / (1_MiB).count % 2;
  const size_t first = copies_[preferred].state == State::kInStep ? preferred : 1 - preferred;
  Status status = co_await read_copy(first, offset, data);
  if (!status.ok() && copies_[1 - first].state == State::kInStep)
    status = co_await read_copy(1 - first, offset, data);
  co_return status;
}

Task<Status> Mirror::read_copy(size_t copy, Offset offset, std::span<std::byte> data) {
  constexpr uint32_t kDeadAfter = 64;
  Copy& chosen = copies_[copy];
  if (chosen.state != State::kInStep) co_return Status(kCopyIsOut, "that copy is out of service");
  Status status = co_await chosen.device->read(offset, data);
  chosen.errors += status.ok() ? 0 : 1;
  chosen.failed_reads_in_a_row = status.ok() ? 0 : chosen.failed_reads_in_a_row + 1;
  if (chosen.failed_reads_in_a_row >= kDeadAfter && !is_last(chosen)) take_out(chosen, status);
  co_return status;
}

Task<Status> Mirror::append(Offset offset, std::span<const std::byte> data, uint8_t placement) {
  RangeLocks::Lock lock(locks_, blocks_of({offset, Bytes{data.size()}}), RangeLocks::Kind::kShared);
  co_await lock.granted();
  has_written_ = true;
  if (must_record_) TENURE_CO_TRY(record_going_alone());
  const auto write = [=](Device& device) { return device.append(offset, data, placement); };
  co_return co_await on_both(write);
}

// A failed TRIM takes no copy out: it is only a hint.
Task<Status> Mirror::discard(Extent extent) {
  RangeLocks::Lock lock(locks_, blocks_of(extent), RangeLocks::Kind::kShared);
  co_await lock.granted();
  TaskGroup both(loop_);
  for (Copy& copy : copies_) {
    if (copy.state != State::kOut) both.spawn(copy.device->discard(extent));
  }
  co_return co_await both.join();
}

Task<Status> Mirror::write_zeroes(Extent extent, bool /*may_unmap*/) {
  return write_zero_bytes(*this, extent);
}

Task<Status> Mirror::flush() {
  const auto flush_copy = [](Device& device) { return device.flush(); };
  TENURE_CO_TRY(on_both(flush_copy));
  if (must_record_ && has_written_) co_return co_await record_going_alone();
  co_return Status();
}

// The clock orders two copies that have each gone on alone.
Task<Status> Mirror::record_going_alone() {
  const Mutex::Guard guard = co_await labels_.lock();
  if (!must_record_) co_return Status();
  Copy& survivor = copies_[copies_[0].state == State::kInStep ? 0 : 1];
  const auto now = static_cast<uint64_t>(loop_.wall_time().time_since_epoch().count());
  const uint64_t highest = std::max(copies_[0].label.generation, copies_[1].label.generation);
  TENURE_CO_TRY(write_label(survivor, std::max(highest + 1, now)));
  must_record_ = false;
  co_return Status();
}

Task<Status> Mirror::write_label(Copy& copy, uint64_t generation) {
  copy.label.generation = generation;
  return write_mirror_label(*copy.device, copy.label);
}

void Mirror::start() {
  if (copies_[1].device != nullptr && copies_[1].state == State::kOut && copies_[1].failure.ok())
    rebuilder_.spawn(rebuild());
}

Task<> Mirror::stop() {
  stopping_ = true;
  stop_signal_.notify_all();
  co_await rebuilder_.wait_for_at_most(0);
}

Task<> Mirror::rebuild() {
  Copy& target = copies_[1];
  const std::string& name = target.device->info().name;
  log_warning("{} is a stale copy of the mirror, and is being rebuilt from {}", name, info_.name);
  Status status = co_await record_going_alone();
  if (status.ok()) status = co_await write_label(target, 0);
  if (!status.ok()) {
    target.failure = status;
    co_return;
  }
  target.state = State::kRebuilding;
  co_await copy_everything();
  if (stopping_ || target.state == State::kOut) co_return;
  status = co_await note(target, target.device->flush());
  if (target.state == State::kOut) co_return;

  // It counts as in step before its label says so, so that a failure from here on is recorded.
  const Mutex::Guard guard = co_await labels_.lock();
  target.state = State::kInStep;
  readable_copies_ = 2;
  target.awaits_label = true;
  status = co_await note(target, write_label(target, copies_[0].label.generation));
  target.awaits_label = !status.ok();
  if (status.ok() && target.state == State::kInStep) log_info("{} is in step again", name);
}

// A bad sector is mended when its container is next written, so such chunks are tried again.
Task<> Mirror::copy_everything() {
  constexpr Bytes kChunk = 1_MiB;
  AlignedBuffer buffer(std::min(kChunk, info_.size).count);
  const Offset end = Offset{} + info_.size;
  std::vector<Offset> left;
  for (Offset at = kAfterLabels; at < end; at += kChunk) left.push_back(at);
  for (bool first_pass = true; !left.empty(); first_pass = false) {
    if (!first_pass && !stopping_) co_await stop_signal_.wait_for(std::chrono::seconds(10));
    const std::vector<Offset> pass = std::exchange(left, {});
    for (const Offset at : pass) {
      if (stopping_ || copies_[1].state == State::kOut) co_return;
      const Status read =
          co_await copy_chunk(at, buffer.span().first(std::min(kChunk, end - at).count));
      if (!read.ok()) left.push_back(at);
      if (first_pass) copies_[1].to_rebuild = end - std::min(end, at + kChunk);
      co_await loop_.yield();
    }
    if (first_pass && !left.empty())
      log_error(
          "{} cannot be read in {} places, so its mirror stays incomplete until those are "
          "rewritten; write the dirty data out",
          info_.name, left.size());
  }
}

/// Gives an error only for the source.
Task<Status> Mirror::copy_chunk(Offset offset, std::span<std::byte> buffer) {
  RangeLocks::Lock lock(locks_, blocks_of({offset, Bytes{buffer.size()}}),
                        RangeLocks::Kind::kExclusive);
  co_await lock.granted();
  TENURE_CO_TRY(read_copy(0, offset, buffer));
  co_return co_await note(copies_[1], copies_[1].device->write(offset, buffer));
}

}  // namespace tenure
