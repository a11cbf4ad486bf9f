#pragma once

#include <sys/uio.h>

#include <optional>
#include <span>
#include <string>
#include <vector>

#include "base/large_array.h"
#include "daemon/front_ends/nbd/tls_credentials.h"

namespace tenure::nbd {

/// The server's end of one TLS connection, apart from any socket, so that it never waits. Give it
/// what arrives through input_room() and add_input(), and send what take_output() gives.
class TlsSession {
 public:
  enum class Progress : uint8_t { kDone, kNeedsInput, kFailed };

  explicit TlsSession(const TlsCredentials& credentials);
  TlsSession(const TlsSession&) = delete;
  TlsSession& operator=(const TlsSession&) = delete;
  ~TlsSession();

  /// Only once a call has needed input, and so has used all that there was.
  std::span<std::byte> input_room() { return input_.span(); }
  void add_input(size_t size) { unread_ = input_.span().first(size); }
  [[nodiscard]] size_t output_size() const { return output_.size(); }
  /// Replaces the contents of `output`, whose memory it uses next.
  void take_output(std::vector<std::byte>& output);

  /// Goes as far as the input allows. It may compute for milliseconds.
  Progress handshake();
  /// Why the handshake failed.
  [[nodiscard]] const std::string& failure() const { return failure_; }

  /// Gives how much of `room` it has filled: 0 if it needs input, and nothing at the stream's end.
  std::optional<size_t> decrypt(std::span<std::byte> room);
  /// Turns the first bytes of `parts` into one record of output, and gives how many; 0 on failure.
  size_t encrypt(std::span<const iovec> parts);
  /// Adds the alert that ends the stream to the output.
  void close();

 private:
  static ssize_t pull(void* self, void* data, size_t size);
  static ssize_t push(void* self, const void* data, size_t size);
  /// Whether a call that gave this error can go on without more input.
  [[nodiscard]] bool can_repeat(int error) const;
  [[nodiscard]] std::string describe(int error) const;

  gnutls_session_t session_ = nullptr;
  bool uses_keys_;
  int setup_error_ = 0;
  bool ended_ = false;
  bool starved_ = false;  // The last pull found nothing.
  AlignedBuffer input_;
  std::span<const std::byte> unread_;
  std::vector<std::byte> output_;
  std::vector<std::byte> gathered_;  // Small parts, which share a record.
  std::string failure_;
};

}  // namespace tenure::nbd
