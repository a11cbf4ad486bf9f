#pragma once

#include <array>
#include <optional>
#include <vector>

#include "daemon/front_ends/nbd/server.h"
#include "daemon/front_ends/nbd/stream.h"
#include "daemon/front_ends/nbd/transmission.h"
#include "io/buffer_pool.h"

namespace tenure::nbd {

/// One client, from its greeting to its last reply.
///
/// Its slots and buffers are its own. When they run out it stops reading, so a client that floods
/// or takes no replies holds up only itself.
class Connection {
 public:
  static constexpr size_t kMaxRequests = 128;
  static constexpr Bytes kPoolSize = 4_MiB;

  Connection(Surroundings& surroundings, Seat& seat);

  Task<> run(std::vector<Export> exports);
  /// Makes run() end soon. Requests that have not begun are answered with ESHUTDOWN.
  void stop();

 private:
  /// A request, from its header until its reply has been sent.
  struct Slot {
    Request request;
    BufferPool::Lease lease;
    ReplyHead head;
    std::vector<BlockDescriptor> descriptors;  ///< Empty but in an answer to BLOCK_STATUS.
  };

  Task<std::optional<Session>> negotiate(std::vector<Export> exports);
  Task<bool> start_tls();
  Task<> receive_requests(Session session);
  /// Gives the request its buffer and its payload.
  Task<bool> prepare(Slot& slot, BufferPool& pool);
  Task<> answer(Slot& slot);
  Task<> answer_block_status(Slot& slot);
  void queue_reply(Slot& slot, Error error);
  void release_buffer(Slot& slot);
  Task<> send_replies();
  /// Cuts off a client that is too slow to negotiate, or to leave a stopping server.
  Task<> supervise();
  Task<> wait_for_flag(const bool& flag, Duration limit);
  void blame_client(std::string_view violation);
  void warn(std::string_view reason);
  void abort();

  EventLoop& loop_;
  Cache& cache_;
  FrontEndStats& stats_;
  Surroundings& surroundings_;
  Seat& seat_;
  std::string peer_;
  Stream stream_;

  AlignedBuffer large_buffer_;  // For one request at a time that the pool is too small for.
  bool large_buffer_taken_ = false;
  std::array<Slot, kMaxRequests> slots_;
  std::vector<Slot*> free_slots_;
  std::vector<Slot*> replies_;
  size_t executing_ = 0;

  bool encrypted_ = false;
  bool negotiated_ = false;
  bool stopping_ = false;
  bool aborted_ = false;
  bool ended_ = false;
  WaitQueue slot_freed_;
  WaitQueue reply_queued_;
  WaitQueue state_changed_;
  TaskGroup tasks_;
};

}  // namespace tenure::nbd
