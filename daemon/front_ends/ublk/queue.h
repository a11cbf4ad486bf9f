#pragma once

#include <memory>
#include <span>

#include "base/large_array.h"
#include "daemon/front_ends/block_request.h"
#include "daemon/front_ends/ublk/control.h"
#include "io/event_loop.h"
#include "io/task_group.h"

namespace tenure::ublk {

/// Carries out a device's requests.
class RequestHandler {
 public:
  virtual ~RequestHandler() = default;
  /// The request names no volume. This runs on the queue's thread.
  virtual Task<Status> handle(size_t thread, BlockRequest request) = 0;
};

/// One queue of a device, on one thread: a task for each tag fetches a request, and commits its
/// result.
class Queue {
 public:
  /// Which queue of which device, and where it runs.
  struct Place {
    std::shared_ptr<FileDescriptor> file;  ///< The device's character file, which opens only once.
    uint16_t queue = 0;
    size_t thread = 0;
  };

  /// Begins to fetch.
  static Task<Result<std::unique_ptr<Queue>>> open(EventLoop& loop, const Control& control,
                                                   const ublksrv_ctrl_dev_info& device, Place place,
                                                   RequestHandler& handler);
  /// Waits for the requests that have begun and takes no more: the kernel keeps later ones for
  /// the next server. The handler is not used again.
  static Task<> close(std::unique_ptr<Queue> queue);

  Queue(EventLoop& loop, RequestHandler& handler, Place place,
        std::span<const ublksrv_io_desc> descriptors, size_t buffer_size);
  Queue(const Queue&) = delete;
  Queue& operator=(const Queue&) = delete;
  ~Queue();

  /// Waits a short while for the kernel to end the fetches of a device that was stopped.
  Task<> wait_for_end();

 private:
  Task<> serve_tag(uint16_t tag, uint32_t fetch_opcode, uint32_t commit_opcode);
  /// Gives the bytes transferred, or a negated errno value.
  Task<int32_t> serve_request(ublksrv_io_desc descriptor, std::byte* buffer);

  EventLoop& loop_;
  RequestHandler* handler_;  // Null once closed.
  Place place_;
  std::span<const ublksrv_io_desc> descriptors_;  // Mapped from the kernel, by tag.
  size_t buffer_size_;
  AlignedBuffer buffers_;
  size_t executing_ = 0;
  bool failure_logged_ = false;
  WaitQueue changed_;
  TaskGroup tags_;
};

}  // namespace tenure::ublk
