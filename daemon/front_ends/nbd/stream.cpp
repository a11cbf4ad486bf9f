#include "daemon/front_ends/nbd/stream.h"

#include <fcntl.h>
#include <sys/socket.h>

#include <algorithm>
#include <cerrno>
#include <cstring>

#include "io/socket_options.h"

namespace tenure::nbd {
namespace {

/// From this size, saving a copy is worth a system call of its own.
constexpr size_t kReceiveInPlace = (32_KiB).count;

}  // namespace

Stream::Stream(EventLoop& loop, FileDescriptor socket) : loop_(loop), socket_(std::move(socket)) {
  // Some kernels make io_uring fail, instead of wait, on a non-blocking socket.
  fcntl(socket_.get(), F_SETFL, fcntl(socket_.get(), F_GETFL) & ~O_NONBLOCK);
  tune_stream_socket(socket_.get());
}

EventLoop::Call Stream::receive_some(std::span<std::byte> room) {
  return loop_.call({Syscall::Kind::kReceive, socket_.get(), room.data(), room.size()});
}

Task<bool> Stream::fill(size_t size) {
  while (end_ - begin_ < size) {
    std::memmove(buffer_.span().data(), buffered().data(), end_ - begin_);
    end_ -= std::exchange(begin_, 0);
    const int received = co_await receive_some(buffer_.span().subspan(end_));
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
      const int received = co_await receive_some(data);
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

Task<bool> Stream::send(std::span<iovec> parts) {
  while (!parts.empty()) {
    msghdr message{};
    message.msg_iov = parts.data();
    message.msg_iovlen = parts.size();
    const Syscall call{.kind = Syscall::Kind::kSend, .fd = socket_.get(), .data = &message};
    const int result = co_await loop_.call(call);
    if (result == -EINTR) continue;
    if (result <= 0) co_return false;
    auto sent = static_cast<size_t>(result);
    for (; !parts.empty() && parts.front().iov_len <= sent; parts = parts.subspan(1)) {
      sent -= parts.front().iov_len;
    }
    if (sent > 0) {
      parts.front().iov_base = static_cast<std::byte*>(parts.front().iov_base) + sent;
      parts.front().iov_len -= sent;
    }
  }
  co_return true;
}

void Stream::stop_receiving() { shutdown(socket_.get(), SHUT_RD); }

void Stream::abort() { shutdown(socket_.get(), SHUT_RDWR); }

}  // namespace tenure::nbd
