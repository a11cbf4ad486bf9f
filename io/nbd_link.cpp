#include "io/nbd_link.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <libnbd.h>
#include <poll.h>
#include <sys/socket.h>

#include <algorithm>
#include <cerrno>

#include "io/socket_options.h"

namespace tenure {
namespace {

constexpr Bytes kDefaultMaxPayload = 32_MiB;

Status connect_error(const std::string& uri) {
  const char* const reason = nbd_get_error();
  return {nbd_get_errno() != 0 ? nbd_get_errno() : EIO,
          fmt::format("cannot connect to {}: {}", uri,
                      reason != nullptr ? reason : "the server closed the connection")};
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
  const Bytes minimum = block_size(LIBNBD_SIZE_MINIMUM);
  const Bytes sector = minimum.count <= kSectorSize ? 512_B : std::max(minimum, 4_KiB);
  const Bytes stated = block_size(LIBNBD_SIZE_MAXIMUM);
  const Bytes payload = stated == 0_B ? kDefaultMaxPayload : std::min(stated, kDefaultMaxPayload);
  const Bytes size{static_cast<uint64_t>(std::max<int64_t>(nbd_get_size(handle), 0))};
  return {.size = size - size % sector,
          .sector_size = sector,
          .max_payload = std::max(sector, payload - payload % sector),
          .read_only = nbd_is_read_only(handle) == 1,
          .rotational = nbd_is_rotational(handle) == 1,
          .can_flush = nbd_can_flush(handle) == 1,
          .can_trim = nbd_can_trim(handle) == 1,
          .can_zero = nbd_can_zero(handle) == 1,
          .preferred_size = std::max(block_size(LIBNBD_SIZE_PREFERRED), 4_KiB)};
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
  Handle handle(nbd_create(), nbd_close);
  // The operator wrote the URI, so it may name a key file.
  if (!handle || nbd_set_uri_allow_local_file(handle.get(), true) != 0 ||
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
  switch (operation.kind) {
    case NbdOperation::Kind::kRead:
      return nbd_aio_pread(nbd, operation.data, length, offset, done, 0) >= 0;
    case NbdOperation::Kind::kWrite:
      return nbd_aio_pwrite(nbd, operation.data, length, offset, done, 0) >= 0;
    case NbdOperation::Kind::kFlush:
      return nbd_aio_flush(nbd, done, 0) >= 0;
    case NbdOperation::Kind::kTrim:
      return nbd_aio_trim(nbd, length, offset, done, 0) >= 0;
    case NbdOperation::Kind::kZero:
      return nbd_aio_zero(nbd, length, offset, done, 0) >= 0;
    case NbdOperation::Kind::kZeroInPlace:
      return nbd_aio_zero(nbd, length, offset, done, LIBNBD_CMD_FLAG_NO_HOLE) >= 0;
  }
  return false;
}

Task<int> NbdLink::perform(NbdOperation operation) {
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
