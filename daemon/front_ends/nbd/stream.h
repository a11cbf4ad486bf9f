#pragma once

#include <sys/uio.h>

#include <cstddef>
#include <memory>
#include <span>
#include <vector>

#include "base/large_array.h"
#include "base/result.h"
#include "io/event_loop.h"
#include "io/mutex.h"

namespace tenure::nbd {

class TlsCredentials;
class TlsSession;

/// A socket that is read through a buffer, so that one system call brings many requests. One task
/// may receive while another sends. Calls give false once the connection has ended.
class Stream {
 public:
  static constexpr size_t kBufferSize = (256_KiB).count;

  /// The socket must outlive it.
  Stream(EventLoop& loop, int socket);
  ~Stream();

  /// Makes the TLS handshake, after which all that passes is encrypted. Nothing may be buffered,
  /// and no other call under way. It computes on another thread, and holds `turn` meanwhile.
  Task<Status> start_tls(const TlsCredentials& credentials, Mutex& turn);
  /// Tells a TLS client that the stream ends here, if that needs no wait.
  void say_goodbye();

  [[nodiscard]] std::span<const std::byte> buffered() const {
    return buffer_.span().subspan(begin_, end_ - begin_);
  }
  void consume(size_t size) { begin_ += size; }
  /// Waits until `size` bytes, at most kBufferSize, are buffered.
  Task<bool> fill(size_t size);
  Task<bool> receive(std::span<std::byte> data);
  Task<bool> skip(size_t size);

  /// Sends all the parts, changing them as it goes.
  Task<bool> send(std::span<iovec> parts) {
    return tls_ ? send_encrypted(parts) : send_plain(parts);
  }

  /// What has arrived can still be received; then the connection has ended for the receiver.
  void stop_receiving();
  /// Ends every wait, and every later call that needs the socket.
  void abort();

 private:
  EventLoop::Call receive_some(std::span<std::byte> room);
  /// Gives what receive_some() would.
  Task<int> decrypt_some(std::span<std::byte> room);
  Task<bool> receive_tls_input();
  Task<bool> send_plain(std::span<iovec> parts);
  Task<bool> send_encrypted(std::span<iovec> parts);
  Task<bool> send_tls_output();

  EventLoop& loop_;
  int socket_;
  std::unique_ptr<TlsSession> tls_;
  std::vector<std::byte> encrypted_;  // What is being sent.
  AlignedBuffer buffer_{kBufferSize};
  size_t begin_ = 0;
  size_t end_ = 0;
};

}  // namespace tenure::nbd
