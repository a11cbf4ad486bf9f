#include "daemon/front_ends/nbd/stream.h"

#include <fcntl.h>
#include <sys/socket.h>

#include <algorithm>
#include <cerrno>
#include <cstring>

#include "daemon/front_ends/nbd/tls_session.h"
#include "io/socket_options.h"

namespace tenure::nbd {
namespace {

/// From this size, saving a copy is worth a system call of its own.
constexpr size_t kReceiveInPlace = (32_KiB).count;
/// So much is encrypted before it is sent, which also lets the thread's other work run.
constexpr size_t kEncryptAhead = (128_KiB).count;

void drop_front(std::span<iovec>& parts, size_t size) {
  for (; !parts.empty() && parts.front().iov_len <= size; parts = parts.subspan(1)) {
    size -= parts.front().iov_len;
  }
  if (size > 0) {
    parts.front().iov_base = static_cast<std::byte*>(parts.front().iov_base) + size;
    parts.front().iov_len -= size;
  }
}

}  // namespace

Stream::Stream(EventLoop& loop, int socket) : loop_(loop), socket_(socket) {
  // Some kernels make io_uring fail, instead of wait, on a non-blocking socket.
  fcntl(socket_, F_SETFL, fcntl(socket_, F_GETFL) & ~O_NONBLOCK);
  tune_stream_socket(socket_);
}

Stream::~Stream() = default;

Task<Status> Stream::start_tls(const TlsCredentials& credentials, Mutex& turn) {
  TENURE_CHECK(buffered().empty());
  tls_ = std::make_unique<TlsSession>(credentials);
  auto compute = [this] { return tls_->handshake(); };
  for (auto progress = TlsSession::Progress::kNeedsInput;
       progress != TlsSession::Progress::kDone;) {
    bool open = co_await receive_tls_input();
    if (open) {
      const Mutex::Guard guard = co_await turn.lock();
      progress = co_await loop_.run_blocking(compute);
    }
    if (open) open = co_await send_tls_output();
    if (progress == TlsSession::Progress::kFailed) co_return Status(EPROTO, tls_->failure());
    if (!open) co_return Status(ECONNRESET, "the connection ended");
  }
  co_return Status();
}

void Stream::say_goodbye() {
  tls_->close();
  tls_->take_output(encrypted_);
  ::send(socket_, encrypted_.data(), encrypted_.size(), MSG_DONTWAIT | MSG_NOSIGNAL);
}

Task<bool> Stream::receive_tls_input() {
  int received = -EINTR;
  while (received == -EINTR) received = co_await receive_some(tls_->input_room());
  if (received > 0) tls_->add_input(static_cast<size_t>(received));
  co_return received > 0;
}

Task<int> Stream::decrypt_some(std::span<std::byte> room) {
  for (;;) {
    const std::optional<size_t> size = tls_->decrypt(room);
    if (size != size_t{0}) co_return static_cast<int>(size.value_or(0));
    const bool open = co_await receive_tls_input();
    if (!open) co_return 0;
  }
}

Task<bool> Stream::send_tls_output() {
  tls_->take_output(encrypted_);
  if (encrypted_.empty()) co_return true;
  iovec part{.iov_base = encrypted_.data(), .iov_len = encrypted_.size()};
  co_return co_await send_plain(std::span(&part, 1));
}

Task<bool> Stream::send_encrypted(std::span<iovec> parts) {
  while (!parts.empty()) {
    const size_t taken = tls_->encrypt(parts);
    if (taken == 0) co_return false;
    drop_front(parts, taken);
    if (!parts.empty() && tls_->output_size() < kEncryptAhead) continue;
    const bool sent = co_await send_tls_output();
    if (!sent) co_return false;
  }
  co_return true;
}

EventLoop::Call Stream::receive_some(std::span<std::byte> room) {
  return loop_.call({Syscall::Kind::kReceive, socket_, room.data(), room.size()});
}

Task<bool> Stream::fill(size_t size) {
  while (end_ - begin_ < size) {
    std::memmove(buffer_.span().data(), buffered().data(), end_ - begin_);
    end_ -= std::exchange(begin_, 0);
    int received = 0;
    if (tls_) {
      received = co_await decrypt_some(buffer_.span().subspan(end_));
    } else {
      received = co_await receive_some(buffer_.span().subspan(end_));
    }
    if (received == -EINTR) continue;
    if (received <= 0) co_return false;
    end_ += static_cast<size_t>(received);
  }
  co_return true;
}

Task<bool> Stream::receive(std::span<std::byte> data) {
  for (;;) {
    const size_t ready = std::min(data.size(), buffered().size());
    std::memcpy(data.data(), buffered().data(), ready);
    consume(ready);
    data = data.subspan(ready);
    if (data.empty()) co_return true;
    if (data.size() < kReceiveInPlace) {
      const bool filled = co_await fill(data.size());
      if (!filled) co_return false;
    } else {
      int received = 0;
      if (tls_) {
        received = co_await decrypt_some(data);
      } else {
        received = co_await receive_some(data);
      }
      if (received == -EINTR) continue;
      if (received <= 0) co_return false;
      data = data.subspan(static_cast<size_t>(received));
    }
  }
}

Task<bool> Stream::skip(size_t size) {
  while (size > 0) {
    const bool filled = co_await fill(1);
    if (!filled) co_return false;
    const size_t ready = std::min(size, buffered().size());
    consume(ready);
    size -= ready;
  }
  co_return true;
}

Task<bool> Stream::send_plain(std::span<iovec> parts) {
  while (!parts.empty()) {
    msghdr message{};
    message.msg_iov = parts.data();
    message.msg_iovlen = parts.size();
    const Syscall call{.kind = Syscall::Kind::kSend, .fd = socket_, .data = &message};
    const int result = co_await loop_.call(call);
    if (result == -EINTR) continue;
    if (result <= 0) co_return false;
    drop_front(parts, static_cast<size_t>(result));
  }
  co_return true;
}

void Stream::stop_receiving() { shutdown(socket_, SHUT_RD); }

void Stream::abort() { shutdown(socket_, SHUT_RDWR); }

}  // namespace tenure::nbd
