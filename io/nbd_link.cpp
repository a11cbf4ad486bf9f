#include "io/nbd_link.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <libnbd.h>
#include <poll.h>
#include <sys/socket.h>

#include <algorithm>
#include <cerrno>

#include "base/large_array.h"
#include "io/allocation.h"
#include "io/nbd_uri.h"
#include "io/socket_options.h"

namespace tenure {
namespace {

constexpr Bytes kDefaultMaxPayload = 32_MiB;
constexpr Bytes kLongestNbdRange = 1_GiB;
constexpr size_t kErasuresInFlight = 8;
constexpr size_t kMostRunsTaken = 1024;

Status connect_error(const std::string& uri) {
  const int code = nbd_get_errno() != 0 ? nbd_get_errno() : EIO;
  const std::string_view reason =
      nbd_get_error() != nullptr ? nbd_get_error() : "the server closed the connection";
  const auto mentions = [reason](std::string_view word) {
    return reason.find(word) != std::string_view::npos;
  };
  const char* fix = nullptr;
  if (mentions("requires TLS")) {
    fix = "begin the URI with nbds, and add tls-certificates=DIR or tls-psk-file=FILE to it";
  } else if (mentions("refused TLS")) {
    fix = "turn TLS on in the server, or begin the URI with nbd";
  } else if (!mentions("getaddrinfo") && (mentions("gnutls") || mentions("certificate") ||
                                          mentions("psk") || mentions(" open: "))) {
    fix = "check the URI's host, user and tls-certificates or tls-psk-file against the server's";
  }
  if (fix == nullptr) return {code, fmt::format("cannot connect to {}: {}", uri, reason)};
  return {code, fmt::format("cannot agree on TLS with {}: {}; {}", uri, reason, fix)};
}

int take_runs(void* map, const char* context, uint64_t /*offset*/, uint32_t* entries, size_t count,
              int* /*error*/) {
  auto& runs = *static_cast<AllocationMap*>(map);
  if (std::string_view(context) != LIBNBD_CONTEXT_BASE_ALLOCATION || !runs.empty()) return 0;
  for (size_t i = 0; i + 1 < count && runs.size() < kMostRunsTaken; i += 2) {
    append_run(runs, {Bytes{entries[i]}, (entries[i + 1] & LIBNBD_STATE_HOLE) != 0,
                      (entries[i + 1] & LIBNBD_STATE_ZERO) != 0});
  }
  return 0;
}

/// The end of the stream and an error count as input.
bool has_input(int socket) {
  char first = 0;
  return recv(socket, &first, 1, MSG_PEEK | MSG_DONTWAIT) >= 0 || errno != EAGAIN;
}

NbdTraits traits_of(nbd_handle* handle) {
  const auto block_size = [handle](int which) {
    return Bytes{static_cast<uint64_t>(std::max<int64_t>(nbd_get_block_size(handle, which), 0))};
  };
  const Bytes minimum = std::max(block_size(LIBNBD_SIZE_MINIMUM), 512_B);
  const Bytes block = minimum == 512_B ? minimum : std::max(minimum, 4_KiB);
  const Bytes stated = block_size(LIBNBD_SIZE_MAXIMUM);
  // A server may refuse a trim or a zeroing beyond its maximum, although they have no payload.
  const Bytes longest = stated == 0_B ? kDefaultMaxPayload : std::min(stated, kLongestNbdRange);
  const Bytes range = std::max(minimum, longest - longest % minimum);
  const Bytes size{static_cast<uint64_t>(std::max<int64_t>(nbd_get_size(handle), 0))};
  return {.stated_size = size,
          .size = size - size % block,
          .block_size = block,
          .max_payload = std::min(range, kDefaultMaxPayload),
          .max_range = range,
          .preferred_size = std::max({block_size(LIBNBD_SIZE_PREFERRED), block, 4_KiB}),
          .read_only = nbd_is_read_only(handle) == 1,
          .rotational = nbd_is_rotational(handle) == 1,
          .can_flush = nbd_can_flush(handle) == 1,
          .can_fua = nbd_can_fua(handle) == 1,
          .can_trim = nbd_can_trim(handle) == 1,
          .can_zero = nbd_can_zero(handle) == 1,
          .can_map = nbd_can_meta_context(handle, LIBNBD_CONTEXT_BASE_ALLOCATION) == 1};
}

}  // namespace

struct NbdLink::Pending {
  static int complete(void* self, int* error) {  // NOLINT(readability-non-const-parameter)
    auto& pending = *static_cast<Pending*>(self);
    pending.error = *error;
    --pending.link.in_flight_;
    pending.completed.notify_one();
    return 1;  // libnbd may forget the command.
  }

  NbdLink& link;
  WaitQueue completed;
  std::optional<int> error;
};

Result<std::shared_ptr<NbdLink>> NbdLink::connect(EventLoop& loop, const std::string& uri,
                                                  Duration timeout) {
  if (const Status tls = NbdUri(uri).check_tls(); !tls.ok())
    return Status(tls.code(), fmt::format("cannot use TLS with {}: {}", uri, tls.message()));
  Handle handle(nbd_create(), nbd_close);
  // The operator wrote the URI, so it may name a key file.
  if (!handle || nbd_set_uri_allow_local_file(handle.get(), true) != 0 ||
      nbd_add_meta_context(handle.get(), LIBNBD_CONTEXT_BASE_ALLOCATION) != 0 ||
      nbd_aio_connect_uri(handle.get(), uri.c_str()) != 0) {
    return connect_error(uri);
  }
  const Instant deadline = loop.now() + timeout;
  while (nbd_aio_is_connecting(handle.get()) == 1) {
    const auto left = std::chrono::ceil<std::chrono::milliseconds>(deadline - loop.now());
    if (left.count() <= 0) return Status::from_errno(ETIMEDOUT, "cannot connect to " + uri);
    if (nbd_poll(handle.get(), static_cast<int>(left.count())) < 0) return connect_error(uri);
  }
  if (nbd_aio_is_ready(handle.get()) != 1) return connect_error(uri);
  auto link = std::make_shared<NbdLink>(loop, std::move(handle));
  if (!link->socket_) return Status::from_errno(EMFILE, "cannot connect to " + uri);
  return link;
}

NbdLink::NbdLink(EventLoop& loop, Handle handle)
    : loop_(loop),
      handle_(std::move(handle)),
      socket_(fcntl(nbd_aio_get_fd(handle_.get()), F_DUPFD_CLOEXEC, 0)),
      traits_(traits_of(handle_.get())),
      pumps_changed_(loop),
      pumps_(loop) {
  tune_stream_socket(socket_.get());
  give_up_on_silent_peer(socket_.get());
}

NbdLink::~NbdLink() {
  // A courtesy that does not wait: servers log a connection that ends without it as an error.
  if (!broken_) nbd_aio_disconnect(handle_.get(), 0);
}

bool NbdLink::submit(const NbdOperation& operation, Pending& pending) {
  const nbd_completion_callback done{.callback = Pending::complete, .user_data = &pending};
  nbd_handle* const nbd = handle_.get();
  const uint64_t offset = operation.extent.offset.value;
  const uint64_t length = operation.extent.length.count;
  const uint32_t fua = traits_.can_fua && !traits_.can_flush ? LIBNBD_CMD_FLAG_FUA : 0;
  const nbd_extent_callback runs{.callback = take_runs, .user_data = operation.map};
  switch (operation.kind) {
    case NbdOperation::Kind::kMap:
      return nbd_aio_block_status(nbd, length, offset, runs, done, 0) >= 0;
    case NbdOperation::Kind::kRead:
      return nbd_aio_pread(nbd, operation.data, length, offset, done, 0) >= 0;
    case NbdOperation::Kind::kWrite:
      return nbd_aio_pwrite(nbd, operation.data, length, offset, done, fua) >= 0;
    case NbdOperation::Kind::kFlush:
      return nbd_aio_flush(nbd, done, 0) >= 0;
    case NbdOperation::Kind::kTrim:
      return nbd_aio_trim(nbd, length, offset, done, fua) >= 0;
    case NbdOperation::Kind::kZero:
      return nbd_aio_zero(nbd, length, offset, done, fua) >= 0;
    case NbdOperation::Kind::kZeroInPlace:
      return nbd_aio_zero(nbd, length, offset, done, fua | LIBNBD_CMD_FLAG_NO_HOLE) >= 0;
  }
  return false;
}

Task<int> NbdLink::perform(NbdOperation operation) {
  if (operation.kind == NbdOperation::Kind::kMap) return map(operation);
  if (operation.kind == NbdOperation::Kind::kFlush) return request(operation);
  return operation.data != nullptr ? transfer(operation) : erase(operation);
}

Task<int> NbdLink::transfer(NbdOperation whole) {
  NbdOperation piece = whole;
  for (Offset at = whole.extent.offset; at < whole.extent.end(); at = piece.extent.end()) {
    piece.extent = {at, std::min(traits_.max_payload, whole.extent.end() - at)};
    piece.data = whole.data + (at - whole.extent.offset).count;
    const int error = co_await request(piece);
    if (error != 0) co_return error;
  }
  co_return 0;
}

Task<int> NbdLink::erase(NbdOperation whole) {
  const bool trims = whole.kind == NbdOperation::Kind::kTrim;
  int error = (trims ? traits_.can_trim : traits_.can_zero) ? 0 : ENOTSUP;
  TaskGroup pieces(loop_);
  NbdOperation piece = whole;
  for (Offset at = whole.extent.offset; at < whole.extent.end() && error == 0;
       at = piece.extent.end()) {
    piece.extent = {at, std::min(traits_.max_range, whole.extent.end() - at)};
    pieces.spawn(erase_piece(piece, error));
    co_await pieces.wait_for_at_most(kErasuresInFlight - 1);
  }
  co_await pieces.wait_for_at_most(0);
  if (error != ENOTSUP) co_return error;
  if (trims) co_return 0;
  co_return co_await write_zero_payloads(whole.extent);
}

Task<> NbdLink::erase_piece(NbdOperation piece, int& first_error) {
  const int error = co_await request(piece);
  if (first_error == 0) first_error = error;
}

Task<int> NbdLink::write_zero_payloads(Extent extent) {
  static AlignedBuffer zeroes((1_MiB).count);  // libnbd only reads it.
  NbdOperation piece{.kind = NbdOperation::Kind::kWrite, .data = zeroes.span().data()};
  for (Offset at = extent.offset; at < extent.end(); at = piece.extent.end()) {
    piece.extent = {at, std::min(Bytes{zeroes.size()}, extent.end() - at)};
    const int error = co_await transfer(piece);
    if (error != 0) co_return error;
  }
  co_return 0;
}

// Few servers hold this question to their maximum, which would make a map take very many.
Task<int> NbdLink::map(NbdOperation operation) {
  operation.map->clear();
  while (traits_.can_map) {
    const Bytes limit = maps_long_ranges_ ? 2_GiB : traits_.max_range;
    operation.extent.length = std::min(operation.extent.length, limit);
    const int error = co_await request(operation);
    if (error == 0) break;
    operation.map->clear();
    const bool too_long = error == EOVERFLOW || error == EINVAL;
    if (!too_long || operation.extent.length <= traits_.max_range) co_return error;
    maps_long_ranges_ = false;
  }
  *operation.map = slice_of(*operation.map, {}, operation.extent.length);
  co_return 0;
}

Task<int> NbdLink::request(NbdOperation operation) {
  if (operation.kind == NbdOperation::Kind::kFlush && !traits_.can_flush) co_return 0;
  Pending pending{.link = *this, .completed = WaitQueue(loop_)};
  ++in_flight_;
  if (!submit(operation, pending) && !pending.error) {
    --in_flight_;
    pending.error = nbd_get_errno() != 0 ? nbd_get_errno() : EIO;
  }
  attend();
  while (!pending.error) co_await pending.completed.wait();
  if (pending.error == ESHUTDOWN) hang_up();
  while (in_flight_ == 0 && (reading_ || writing_)) co_await pumps_changed_.wait();
  co_return pending.error.value_or(EIO);
}

void NbdLink::hang_up() {
  broken_ = true;
  shutdown(socket_.get(), SHUT_RDWR);  // Ends the pumps' waits.
}

// Follows every call into libnbd, which may have changed what it waits for.
void NbdLink::attend() {
  pumps_changed_.notify_all();
  nbd_handle* const nbd = handle_.get();
  if (nbd_aio_is_dead(nbd) == 1 || nbd_aio_is_closed(nbd) == 1) {
    hang_up();
    return;
  }
  if (in_flight_ == 0) return;
  const unsigned wanted = nbd_aio_get_direction(nbd);
  if (!reading_ && (wanted & LIBNBD_AIO_DIRECTION_READ) != 0) {
    pumps_.spawn(pump(LIBNBD_AIO_DIRECTION_READ, reading_));
  }
  if (!writing_ && (wanted & LIBNBD_AIO_DIRECTION_WRITE) != 0) {
    pumps_.spawn(pump(LIBNBD_AIO_DIRECTION_WRITE, writing_));
  }
}

Task<> NbdLink::pump(unsigned direction, bool& running) {
  const bool reads = direction == LIBNBD_AIO_DIRECTION_READ;
  const Syscall poll{.kind = Syscall::Kind::kPoll,
                     .fd = socket_.get(),
                     .argument = reads ? unsigned{POLLIN} : unsigned{POLLOUT}};
  running = true;
  co_await loop_.call(poll);
  // libnbd handles one reply for each notification, so repeat. attend() deals with failures.
  for (size_t before = SIZE_MAX; in_flight_ > 0 && in_flight_ < before;) {
    if ((nbd_aio_get_direction(handle_.get()) & direction) == 0) break;
    // Told to read with nothing there, libnbd stops in the middle of a write to wait for a reply.
    if (reads && !has_input(socket_.get())) break;
    before = in_flight_;
    reads ? nbd_aio_notify_read(handle_.get()) : nbd_aio_notify_write(handle_.get());
  }
  running = false;
  attend();
}

}  // namespace tenure
