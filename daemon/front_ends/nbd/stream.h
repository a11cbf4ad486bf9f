#pragma once

#include <sys/uio.h>

#include <cstddef>
#include <span>

#include "base/large_array.h"
#include "io/event_loop.h"

namespace tenure::nbd {

/// A socket that is read through a buffer, so that one system call brings many requests. One task
/// may receive while another sends. Calls give false once the connection has ended.
class Stream {
 public:
  static constexpr size_t kBufferSize = (256_KiB).count;

  Stream(EventLoop& loop, FileDescriptor socket);

  [[nodiscard]] std::span<const std::byte> buffered() const {
    return buffer_.span().subspan(begin_, end_ - begin_);
  }
  void consume(size_t size) { begin_ += size; }
  /// Waits until `size` bytes, at most kBufferSize, are buffered.
  Task<bool> fill(size_t size);
  Task<bool> receive(std::span<std::byte> data);
  Task<bool> skip(size_t size);

  /// Sends all the parts, changing them as it goes.
  Task<bool> send(std::span<iovec> parts);

  /// What has arrived can still be received; then the connection has ended for the receiver.
  void stop_receiving();
  /// Ends every wait, and every later call that needs the socket.
  void abort();

 private:
  EventLoop::Call receive_some(std::span<std::byte> room);

  EventLoop& loop_;
  FileDescriptor socket_;
  AlignedBuffer buffer_{kBufferSize};
  size_t begin_ = 0;
  size_t end_ = 0;
};

}  // namespace tenure::nbd
