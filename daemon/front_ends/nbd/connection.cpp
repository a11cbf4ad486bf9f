#include "daemon/front_ends/nbd/connection.h"

#include <netdb.h>

#include "base/log.h"
#include "daemon/front_ends/nbd/tls_credentials.h"

namespace tenure::nbd {

namespace {

constexpr uint32_t kWarningsInAMinute = 20;

/// " from HOST", or nothing for a Unix socket.
std::string peer_of(int socket) {
  sockaddr_storage peer{};
  auto* const address = reinterpret_cast<sockaddr*>(&peer);
  socklen_t size = sizeof peer;
  std::array<char, NI_MAXHOST> host{};
  const bool known =
      getpeername(socket, address, &size) == 0 && peer.ss_family != AF_UNIX &&
      getnameinfo(address, size, host.data(), host.size(), nullptr, 0, NI_NUMERICHOST) == 0;
  return known ? fmt::format(" from {}", host.data()) : "";
}

}  // namespace

Connection::Connection(Surroundings& surroundings, Seat& seat)
    : loop_(surroundings.loop),
      cache_(surroundings.cache),
      stats_(surroundings.stats),
      surroundings_(surroundings),
      seat_(seat),
      peer_(peer_of(seat.socket())),
      stream_(loop_, seat.socket()),
      slot_freed_(loop_),
      reply_queued_(loop_),
      state_changed_(loop_),
      tasks_(loop_) {
  for (Slot& slot : slots_) free_slots_.push_back(&slot);
  replies_.reserve(kMaxRequests);
}

Task<> Connection::run(std::vector<Export> exports) {
  tasks_.spawn(supervise());
  tasks_.spawn(send_replies());
  const std::optional<Session> session = co_await negotiate(std::move(exports));
  negotiated_ = true;
  state_changed_.notify_all();
  if (session && seat_.settle()) {
    co_await receive_requests(*session);
  } else if (seat_.is_taken_away()) {
    ++stats_.connections_refused;
    warn("it was still negotiating when a newer one needed its place");
  }
  if (encrypted_) {
    --stats_.tls_connections_open;
    stream_.say_goodbye();
  }
  ended_ = true;
  state_changed_.notify_all();
  reply_queued_.notify_all();
  co_await tasks_.wait_for_at_most(0);
}

void Connection::stop() {
  stopping_ = true;
  if (negotiated_) {
    stream_.stop_receiving();
  } else {
    abort();
  }
  state_changed_.notify_all();
}

Task<std::optional<Session>> Connection::negotiate(std::vector<Export> exports) {
  static_assert(kMaxOptionData.count <= Stream::kBufferSize);
  const TlsCredentials* const tls = surroundings_.tls;
  Handshake handshake(std::move(exports), tls != nullptr ? tls->mode() : TlsMode::kOff);
  for (bool open = true; open && !aborted_;) {
    std::vector<std::byte> output = handshake.take_output();
    iovec part{.iov_base = output.data(), .iov_len = output.size()};
    if (!output.empty()) open = co_await stream_.send(std::span(&part, 1));
    if (open && handshake.awaits_tls()) {
      open = co_await start_tls();
      if (open) handshake.begin_tls();
    }
    const size_t wanted = handshake.wanted();
    if (wanted == 0) break;
    if (open) open = co_await stream_.fill(wanted);
    if (!open) break;
    handshake.feed(stream_.buffered().first(wanted));
    stream_.consume(wanted);
  }
  blame_client(handshake.violation());
  co_return handshake.session();
}

Task<bool> Connection::start_tls() {
  // Anyone on the path could have put such bytes there.
  Status status(EPROTO, "it sent more before the answer to STARTTLS");
  if (stream_.buffered().empty())
    status = co_await stream_.start_tls(*surroundings_.tls, surroundings_.tls_turn);
  encrypted_ = status.ok();
  if (encrypted_) {
    if (surroundings_.tls->checks_clients()) seat_.settle();
    ++stats_.tls_handshakes;
    ++stats_.tls_connections_open;
  } else if (!stopping_) {
    ++stats_.tls_handshakes_failed;
    if (!aborted_ && !seat_.is_taken_away()) warn("its TLS handshake failed: " + status.message());
  }
  co_return encrypted_;
}

Task<> Connection::receive_requests(Session session) {
  // A client that only asks about the export never needs the pool.
  const bool has_request = co_await stream_.fill(sizeof(RequestHeader));
  if (!has_request) co_return;
  BufferPool pool(loop_, kPoolSize);
  while (!aborted_) {
    if (stream_.buffered().size() < sizeof(RequestHeader)) {
      const bool filled = co_await stream_.fill(sizeof(RequestHeader));
      if (!filled) break;
    }
    while (free_slots_.empty()) co_await slot_freed_.wait();
    Slot& slot = *free_slots_.back();
    slot.request = decode_request(load<RequestHeader>(stream_.buffered()), session);
    stream_.consume(sizeof(RequestHeader));
    if (slot.request.last) {
      blame_client(slot.request.violation);
      break;
    }
    free_slots_.pop_back();
    const bool prepared = co_await prepare(slot, pool);
    if (!prepared) {
      release_buffer(slot);
      free_slots_.push_back(&slot);
      break;
    }
    if (slot.request.refusal != Error::kNone) {
      ++stats_.protocol_errors;
      queue_reply(slot, slot.request.refusal);
    } else if (stopping_ || aborted_) {
      queue_reply(slot, Error::kShutdown);
    } else if (slot.request.most_descriptors > 0) {
      tasks_.spawn(answer_block_status(slot));
    } else {
      tasks_.spawn(answer(slot));
    }
  }
  while (free_slots_.size() < kMaxRequests) co_await slot_freed_.wait();
}

Task<bool> Connection::prepare(Slot& slot, BufferPool& pool) {
  Request& request = slot.request;
  if (request.refusal != Error::kNone) co_return co_await stream_.skip(request.payload.count);
  if (!request.moves_data()) co_return true;

  const Bytes length = request.work.extent.length;
  if (length <= kPoolSize) {
    slot.lease = pool.try_acquire(length.count);
    if (!slot.lease) slot.lease = co_await pool.acquire(length.count);
    request.work.data = slot.lease.span().data();
  } else {
    while (large_buffer_taken_) co_await slot_freed_.wait();
    try {
      if (large_buffer_.size() < length.count) large_buffer_ = AlignedBuffer(length.count);
    } catch (const std::bad_alloc&) {
      log_error("closed an NBD connection: no memory for a request of {} bytes", length.count);
      co_return false;
    }
    large_buffer_taken_ = true;
    request.work.data = large_buffer_.span().data();
  }
  if (request.payload == 0_B) co_return true;
  co_return co_await stream_.receive(std::span(request.work.data, length.count));
}

Task<> Connection::answer(Slot& slot) {
  ++executing_;
  const Status status = co_await execute(loop_, cache_, stats_, slot.request.work);
  if (--executing_ == 0 && stopping_) state_changed_.notify_all();
  queue_reply(slot, error_of(status));
}

Task<> Connection::answer_block_status(Slot& slot) {
  const Request& request = slot.request;
  ++executing_;
  ++stats_.requests_in_flight;
  Result<std::vector<Allocation>> map = co_await cache_.allocation(
      request.work.volume, request.work.extent, request.most_descriptors);
  --stats_.requests_in_flight;
  ++stats_.block_status_requests;
  if (--executing_ == 0 && stopping_) state_changed_.notify_all();
  if (!map.ok()) co_return queue_reply(slot, error_of(map.status()));
  slot.head = encode_block_status(request, *map, slot.descriptors);
  replies_.push_back(&slot);
  reply_queued_.notify_one();
}

void Connection::queue_reply(Slot& slot, Error error) {
  if (error != Error::kNone || slot.request.work.kind != RequestKind::kRead) release_buffer(slot);
  slot.head = encode_reply(slot.request, error);
  replies_.push_back(&slot);
  reply_queued_.notify_one();
}

void Connection::release_buffer(Slot& slot) {
  if (slot.request.work.data != nullptr && !slot.lease) large_buffer_taken_ = false;
  slot.lease = {};
  slot.request.work.data = nullptr;
}

// This wakes a turn after the first reply is queued, and so sends all of that turn's at once.
Task<> Connection::send_replies() {
  std::vector<Slot*> batch;
  batch.reserve(kMaxRequests);
  std::vector<iovec> parts;
  parts.reserve(2 * kMaxRequests);
  while (!ended_) {
    if (replies_.empty()) {
      co_await reply_queued_.wait();
      continue;
    }
    batch.swap(replies_);
    for (Slot* slot : batch) {
      const BlockRequest& work = slot->request.work;
      parts.push_back({.iov_base = slot->head.bytes.data(), .iov_len = slot->head.size});
      if (work.data != nullptr) {
        parts.push_back({work.data, work.extent.length.count});
      } else if (!slot->descriptors.empty()) {
        parts.push_back({slot->descriptors.data(), std::span(slot->descriptors).size_bytes()});
      }
    }
    const bool sent = co_await stream_.send(parts);
    if (!sent) abort();
    for (Slot* slot : batch) {
      release_buffer(*slot);
      slot->descriptors.clear();
      free_slots_.push_back(slot);
    }
    batch.clear();
    parts.clear();
    slot_freed_.notify_all();
  }
}

Task<> Connection::supervise() {
  co_await wait_for_flag(negotiated_, surroundings_.limits.handshake_time);
  if (!negotiated_) {
    blame_client("it did not finish the handshake in time");
    abort();
  }
  while (!ended_ && (!stopping_ || executing_ > 0)) co_await state_changed_.wait();
  co_await wait_for_flag(ended_, surroundings_.limits.drain_time);
  abort();
}

Task<> Connection::wait_for_flag(const bool& flag, Duration limit) {
  const Instant deadline = loop_.now() + limit;
  while (!flag && loop_.now() < deadline) co_await state_changed_.wait_until(deadline);
}

void Connection::blame_client(std::string_view violation) {
  if (violation.empty()) return;
  ++stats_.protocol_errors;
  warn(violation);
}

void Connection::warn(std::string_view reason) {
  if (loop_.now() >= surroundings_.next_warnings) {
    surroundings_.next_warnings = loop_.now() + std::chrono::minutes(1);
    surroundings_.warnings_left = kWarningsInAMinute;
  }
  if (surroundings_.warnings_left == 0) return;
  const bool last = --surroundings_.warnings_left == 0;
  log_warning("closed an NBD connection{}: {}{}", peer_, reason,
              last ? "; for up to a minute, more of these are only counted" : "");
}

void Connection::abort() {
  aborted_ = true;
  stream_.abort();
}

}  // namespace tenure::nbd
