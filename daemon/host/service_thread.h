#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <string>

#include "base/units.h"
#include "io/file_descriptor.h"

namespace tenure {

/// A connection that has sent its request and waits for the answer.
enum class ClientId : uint64_t {};

/// The thread for all that is not data: accepting, control and metrics connections, timers and
/// signals. Callbacks run on it. Every method is safe on any thread, and does nothing after stop().
class ServiceThread {
 public:
  static constexpr size_t kMaxClientsPerListener = 64;
  static constexpr size_t kMaxRequestSize = size_t{16} << 10U;
  static constexpr Duration kRequestTime = std::chrono::seconds(10);

  /// Call it before any other thread exists, so that signals interrupt none but this one.
  static void reserve_signals();

  /// `on_signal` gets each SIGTERM, SIGINT and SIGHUP.
  explicit ServiceThread(std::function<void(int)> on_signal);
  ~ServiceThread();

  void post(std::function<void()> work);
  void every(Duration period, std::function<void()> work);

  /// Hands over each connection to the listening socket.
  void accept(FileDescriptor listener, std::function<void(FileDescriptor)> on_connection);
  /// Reads one request from each connection, up to `terminator`. The handler must see to it that
  /// finish() is called.
  void answer(FileDescriptor listener, std::string terminator,
              std::function<void(ClientId, std::string)> on_request);
  /// Sends news that may be dropped if the client is behind.
  void send(ClientId client, std::string text);
  /// Sends the last text and closes the connection.
  void finish(ClientId client, std::string text);

  /// Gives clients a moment to take what was sent, and ends the thread. Not for use on it.
  void stop();

 private:
  class State;
  std::unique_ptr<State> state_;
};

}  // namespace tenure
