#pragma once

#include <sys/socket.h>

#include <atomic>

#include "io/file_descriptor.h"

namespace tenure::nbd {

/// One of the places that the limit on connections counts, with its socket. Until the connection's
/// thread has settled in it, home may take it away for a newcomer.
class Seat {
 public:
  explicit Seat(FileDescriptor socket) : socket_(std::move(socket)) {}

  [[nodiscard]] int socket() const { return socket_.get(); }
  [[nodiscard]] bool is_taken_away() const { return state_ == State::kTakenAway; }

  /// Of these two, the one that is called first rules out the other.
  bool settle() { return leave_negotiation(State::kSettled) || state_ == State::kSettled; }
  bool take_away() {
    if (!leave_negotiation(State::kTakenAway)) return false;
    shutdown(socket(), SHUT_RDWR);
    return true;
  }

 private:
  enum class State : uint8_t { kNegotiating, kSettled, kTakenAway };

  bool leave_negotiation(State next) {
    State expected = State::kNegotiating;
    return state_.compare_exchange_strong(expected, next);
  }

  FileDescriptor socket_;
  std::atomic<State> state_ = State::kNegotiating;
};

}  // namespace tenure::nbd
