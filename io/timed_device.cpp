#include "io/timed_device.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <string_view>
#include <utility>

#include "base/copy_bytes.h"
#include "base/log.h"
#include "io/custody.h"

namespace tenure {
namespace {

// This bounds the time in the disk's own queue, which counts against the limit.
constexpr uint32_t kMostInFlight = 128;
// The search for a file's next hole can be long, and must leave room for reads and writes.
constexpr uint32_t kMostMapsInFlight = 4;
// Each piece has the whole time limit, so that a large request does not look like a silent disk.
constexpr Bytes kLargestTimedTransfer = 2_MiB;
constexpr Bytes kLargestTimedZeroing = 64_MiB;
constexpr Bytes kLargestTimedDiscard = 1_GiB;
// Enough for a disk that has just come back to deliver its first answer.
constexpr Duration kWaitWhileSilent = std::chrono::seconds(1);
constexpr Duration kComplaintInterval = std::chrono::seconds(30);

}  // namespace

TimedDevice::Hurry::Hurry(TimedDevice& device) : device_(device) {
  if (device_.hurries_++ > 0) return;
  for (Flight& flight : device_.flights_)
    flight.advanced = std::max(flight.sent, device_.quiet_since_);
  // An idle disk may hang too. Finding out now lets the waits for several disks run together.
  if (device_.in_flight_ == device_.late_) device_.probe();
  device_.wake_calls();
}

TimedDevice::Call::~Call() {
  if (flight != nullptr) flight->call = nullptr;
}

TimedDevice::Flight::~Flight() {
  if (call != nullptr) call->flight = nullptr;
}

TimedDevice::TimedDevice(Loop& loop, Device& disk, Limits limits)
    : loop_(loop),
      disk_(disk),
      limits_(limits),
      buffers_(loop, limits.buffers),
      probe_buffer_(kBlockSize),
      tasks_(loop) {}

Task<Status> TimedDevice::read(Offset offset, std::span<std::byte> data) {
  const Operation whole{
      .kind = Kind::kRead, .extent = {offset, {data.size()}}, .into = data.data()};
  const Bytes piece = std::min(kLargestTimedTransfer, limits_.buffers);
  return !data.empty() && whole.extent.length <= piece ? perform(whole) : in_pieces(whole, piece);
}

Task<Status> TimedDevice::write(Offset offset, std::span<const std::byte> data) {
  return in_pieces({.kind = Kind::kWrite, .extent = {offset, {data.size()}}, .from = data.data()},
                   std::min(kLargestTimedTransfer, limits_.buffers));
}

Task<Status> TimedDevice::flush() {
  Status status = co_await perform({.kind = Kind::kFlush});
  co_return late_flush_.ok() ? status : std::exchange(late_flush_, Status());
}

Task<Status> TimedDevice::discard(Extent extent) {
  return in_pieces({.kind = Kind::kDiscard, .extent = extent}, kLargestTimedDiscard);
}

Task<Status> TimedDevice::write_zeroes(Extent extent, bool may_unmap) {
  return in_pieces({.kind = may_unmap ? Kind::kZeroAndUnmap : Kind::kZero, .extent = extent},
                   kLargestTimedZeroing);
}

Task<std::optional<WriteMark>> TimedDevice::write_mark() {
  std::optional<WriteMark> mark;
  // If it is given up, the host cannot tell.
  static_cast<void>(co_await perform({.kind = Kind::kMark, .mark = &mark}));
  co_return mark;
}

Task<Result<std::vector<Allocation>>> TimedDevice::allocation(Extent extent) {
  std::vector<Allocation> map;
  const Operation operation{.kind = Kind::kMap, .extent = extent, .map = &map};
  TENURE_CO_TRY(perform(operation));
  co_return map;
}

Task<Status> TimedDevice::in_pieces(Operation whole, Bytes piece) {
  for (Bytes done; done < whole.extent.length; done += piece) {
    Operation part = whole;
    part.extent = {whole.extent.offset + done, std::min(piece, whole.extent.length - done)};
    if (part.into != nullptr) part.into += done.count;
    if (part.from != nullptr) part.from += done.count;
    TENURE_CO_TRY(perform(part));
  }
  co_return Status();
}

Task<Status> TimedDevice::perform(Operation operation) {
  if (closed_info_) co_return Status(ENODEV, info().name + " is closed");
  Call call(loop_, operation);
  queue_.push_back(call);
  send_queued(call.arrived);
  Instant complain_at = call.arrived + kLongWait;
  for (Instant now = call.arrived; !call.result;) {
    const Instant deadline = deadline_of(call);
    if (now >= deadline) co_return give_up(call);
    if (now >= complain_at) {
      complain(call);
      complain_at = now + kComplaintInterval;
    }
    co_await call.changed.wait_until(std::min(deadline, complain_at));
    if (!call.result) now = loop_.now();
  }
  co_return std::move(call.result).value();
}

// A read must wait too: what it got would be cached, and then be outdated by the late change. And a
// flush must cover that change, or write-intent marks would be cleared before it is durable.
bool TimedDevice::is_held_back(const Operation& operation) const {
  return late_ > 0 && std::ranges::any_of(flights_, [&](const Flight& flight) {
           const Operation& late = flight.operation;
           if (!flight.late || late.only_looks() || late.kind == Kind::kMark) return false;
           return operation.concerns_all() || late.extent.overlaps(operation.extent);
         });
}

Instant TimedDevice::deadline_of(const Call& call) const {
  Instant deadline = Instant::max();
  if (limits_.time && call.flight != nullptr) {
    deadline = call.flight->sent + *limits_.time;
  } else if (limits_.time) {
    // Waiting for its turn at a disk that works is no fault of the disk.
    const bool held = is_held_back(call.operation);
    deadline = (held ? call.arrived : std::max(call.arrived, quiet_since_)) + *limits_.time;
  }
  if (silent_ && call.flight == nullptr) {
    deadline = std::min(deadline, call.arrived + kWaitWhileSilent);
  }
  if (hurries_ == 0) return deadline;
  if (hurry_ran_out_) return Instant::min();
  Instant since = quiet_since_;
  if (call.flight != nullptr) {
    since = std::min(since, call.flight->advanced);
  } else if (is_held_back(call.operation)) {
    since = std::min(since, call.arrived);
  }
  return std::min(deadline, since + kSilenceInAHurry);
}

void TimedDevice::send_queued(Instant now) {
  // A disk that answers at once calls this from within, and the outer loop goes on for it.
  if (hurry_ran_out_ || std::exchange(sending_, true)) return;
  for (auto next = queue_.begin();
       next != queue_.end() && !silent_ && in_flight_ < kMostInFlight;) {
    Call& call = *next++;
    const Operation& operation = call.operation;
    if (is_held_back(operation) ||
        (operation.kind == Kind::kMap && maps_in_flight_ == kMostMapsInFlight))
      continue;
    BufferPool::Lease buffer;
    if (operation.kind == Kind::kRead || operation.kind == Kind::kWrite) {
      buffer = buffers_.try_acquire(operation.extent.length.count);
      if (!buffer) break;
    }
    if (operation.from != nullptr) {
      copy_bytes({operation.from, operation.extent.length.count}, buffer.span());
    }
    call.unlink();
    tasks_.spawn(fly(&call, operation, std::move(buffer), now));
  }
  sending_ = false;
}

Task<Status> TimedDevice::take_mark(Flight& flight) {
  flight.mark = co_await disk_.write_mark();
  co_return Status();
}

Task<Status> TimedDevice::take_map(Flight& flight) {
  Result<std::vector<Allocation>> map = co_await disk_.allocation(flight.operation.extent);
  if (map.ok()) flight.map = std::move(*map);
  co_return map.status();
}

Task<Status> TimedDevice::pass_on(Flight& flight, std::span<std::byte> data) {
  const Operation& operation = flight.operation;
  switch (operation.kind) {
    case Kind::kRead:
      return disk_.read(operation.extent.offset, data);
    case Kind::kWrite:
      return disk_.write(operation.extent.offset, data);
    case Kind::kFlush:
      return disk_.flush();
    case Kind::kMark:
      return take_mark(flight);
    case Kind::kMap:
      return take_map(flight);
    case Kind::kDiscard:
      return disk_.discard(operation.extent);
    default:
      return disk_.write_zeroes(operation.extent, operation.kind == Kind::kZeroAndUnmap);
  }
}

Task<> TimedDevice::fly(Call* call, Operation operation, BufferPool::Lease buffer, Instant sent) {
  const bool is_probe = call == nullptr;
  Flight flight(call, operation, sent);
  if (!is_probe) call->flight = &flight;
  flights_.push_back(flight);
  if (operation.kind == Kind::kMap) ++maps_in_flight_;
  if (in_flight_++ == late_ && !silent_) quiet_since_ = flight.sent;

  const Status status = co_await pass_on(
      flight, is_probe ? probe_buffer_.span().first(operation.extent.length.count) : buffer.span());

  const Instant now = loop_.now();
  for (auto later = flights_.iterator_to(flight); hurries_ > 0 && later != flights_.end();
       ++later) {
    later->advanced = now;
  }
  flight.unlink();
  --in_flight_;
  if (operation.kind == Kind::kMap) --maps_in_flight_;
  if (is_probe) probing_ = false;
  if (flight.late) --late_;
  if (flight.late && operation.kind == Kind::kFlush) late_flush_.update(status);
  if (flight.call != nullptr) {
    if (operation.into != nullptr && status.ok()) {
      copy_bytes(buffer.span(), {operation.into, operation.extent.length.count});
    }
    if (operation.mark != nullptr) *operation.mark = flight.mark;
    if (operation.map != nullptr) *operation.map = std::move(flight.map);
    flight.call->result = status;
    flight.call->changed.notify_one();
  }
  buffer = {};
  if (!closed_info_) {
    // The host gives a mark, and often a map, whatever state the disk is in.
    const bool from_host =
        operation.kind == Kind::kMark || (operation.kind == Kind::kMap && status.ok());
    if (!from_host) note_answer(status, now);
    send_queued(now);
  } else if (is_idle()) {
    closed_disk_.reset();
  }
}

void TimedDevice::note_answer(const Status& status, Instant now) {
  if (std::exchange(complained_, false) && !is_unreachable(status)) {
    log_info("{} answers again", info().name);
  }
  silent_ = false;
  quiet_since_ = now;
  if (!status.ok() && !is_unreachable(status)) {
    if (last_answer_.ok() && now - last_error_at_ >= kErrorsAreRecentFor) errors_in_series_ = 0;
    ++errors_in_series_;
    last_error_at_ = now;
    last_error_ = status;
  }
  last_answer_ = status;
}

// Only one request may be stuck, and then nothing else would show that the disk is there.
void TimedDevice::probe() {
  if (probing_ || closed_info_ || info().size < info().sector_size) return;
  probing_ = true;
  tasks_.spawn(fly(nullptr, {.kind = Kind::kRead, .extent = {Offset{}, info().sector_size}}, {},
                   loop_.now()));
}

void TimedDevice::wake_calls() {
  for (Call& call : queue_) call.changed.notify_one();
  for (const Flight& flight : flights_) {
    if (flight.call != nullptr) flight.call->changed.notify_one();
  }
}

std::string TimedDevice::describe(const Operation& operation) const {
  constexpr std::array<std::string_view, 8> kNames = {
      "read",  "search for holes", "flush",   "check for changes",
      "write", "discard",          "zeroing", "zeroing"};
  if (operation.concerns_all())
    return fmt::format("a {} of {}", kNames[raw(operation.kind)], info().name);
  return fmt::format("a {} of {} bytes at {} of {}", kNames[raw(operation.kind)],
                     operation.extent.length.count, operation.extent.offset.value, info().name);
}

void TimedDevice::complain(const Call& call) {
  const Instant now = loop_.now();
  if (now < next_complaint_) return;
  next_complaint_ = now + kComplaintInterval;
  complained_ = true;
  const char* cause = "the disk to answer";
  if (call.flight == nullptr) {
    cause = is_held_back(call.operation) ? "an earlier request that was given up and may still land"
                                         : "the requests ahead of it";
  }
  log_warning("{} has waited {:.0f} s for {}", describe(call.operation),
              to_seconds(now - call.arrived), cause);
}

Status TimedDevice::give_up(Call& call) {
  ++timeouts_;
  if (hurries_ > 0 && !call.operation.only_looks() && !std::exchange(hurry_ran_out_, true))
    wake_calls();
  const bool behind_late = call.flight == nullptr && !silent_ && is_held_back(call.operation);
  const Instant since = silent_ ? std::min(quiet_since_, call.arrived) : call.arrived;
  Status status(
      kGivenUp,
      fmt::format("gave up {}: the disk has not answered{} for {:.0f} s", describe(call.operation),
                  behind_late ? " an earlier request" : "", to_seconds(loop_.now() - since)));
  if (call.flight == nullptr) {
    call.unlink();
    send_queued(loop_.now());
    return status;
  }
  call.flight->late = true;
  call.flight->call = nullptr;
  call.flight = nullptr;
  ++late_;
  complained_ = true;
  if (!std::exchange(silent_, true)) wake_calls();
  probe();
  return status;
}

DiskHealth TimedDevice::health() const {
  const Instant now = loop_.now();
  DiskHealth health{.unreachable = silent_ || is_unreachable(last_answer_), .timeouts = timeouts_};
  if (info().custody) health.loss = info().custody->loss().message();
  Instant oldest = queue_.empty() ? now : queue_.front().arrived;
  for (const Flight& flight : flights_) {
    if (flight.call != nullptr) oldest = std::min(oldest, flight.call->arrived);
    if (flight.late && flight.operation.changes()) ++health.late_writes;
  }
  health.longest_wait = now - oldest;
  const bool still_failing = !last_answer_.ok() && !is_unreachable(last_answer_);
  if (still_failing || now - last_error_at_ < kErrorsAreRecentFor) {
    health.recent_errors = errors_in_series_;
    health.last_error = last_error_.message();
  }
  return health;
}

void TimedDevice::close(std::unique_ptr<Device> disk) {
  closed_info_ = disk->info();
  if (is_idle()) return;
  if (const uint32_t writes = health().late_writes; writes > 0) {
    log_warning("{} may yet carry out {} writes that were given up", info().name, writes);
  }
  disk->hang_up();
  closed_disk_ = std::move(disk);
}

}  // namespace tenure
