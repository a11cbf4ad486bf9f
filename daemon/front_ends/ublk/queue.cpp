#include "daemon/front_ends/ublk/queue.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <cerrno>

#include "base/log.h"

namespace tenure::ublk {
namespace {

constexpr Duration kFetchEndTimeout = std::chrono::seconds(10);

std::optional<RequestKind> kind_of_operation(uint8_t operation) {
  switch (operation) {
    case UBLK_IO_OP_READ:
      return RequestKind::kRead;
    case UBLK_IO_OP_WRITE:
      return RequestKind::kWrite;
    case UBLK_IO_OP_FLUSH:
      return RequestKind::kFlush;
    case UBLK_IO_OP_DISCARD:
      return RequestKind::kDiscard;
    case UBLK_IO_OP_WRITE_ZEROES:
      return RequestKind::kWriteZeroes;
    default:
      return std::nullopt;
  }
}

}  // namespace

Task<Result<std::unique_ptr<Queue>>> Queue::open(EventLoop& loop, const Control& control,
                                                 const ublksrv_ctrl_dev_info& device, Place place,
                                                 RequestHandler& handler) {
  // Each queue's descriptors have the room of the deepest possible queue, in whole pages.
  const auto page = static_cast<size_t>(sysconf(_SC_PAGESIZE));
  const size_t stride = (UBLK_MAX_QUEUE_DEPTH * sizeof(ublksrv_io_desc) + page - 1) / page * page;
  void* const mapped = mmap(nullptr, device.queue_depth * sizeof(ublksrv_io_desc), PROT_READ,
                            MAP_SHARED | MAP_POPULATE, place.file->get(),
                            static_cast<off_t>(UBLKSRV_CMD_BUF_OFFSET + place.queue * stride));
  if (mapped == MAP_FAILED)
    co_return Status::from_errno(errno, fmt::format("cannot map /dev/ublkc{}", device.dev_id));

  const std::span descriptors(static_cast<const ublksrv_io_desc*>(mapped), device.queue_depth);
  auto queue = std::make_unique<Queue>(loop, handler, std::move(place), descriptors,
                                       device.max_io_buf_bytes);
  for (uint16_t tag = 0; tag < device.queue_depth; ++tag) {
    queue->tags_.spawn(queue->serve_tag(tag, control.queue_opcode(UBLK_IO_FETCH_REQ),
                                        control.queue_opcode(UBLK_IO_COMMIT_AND_FETCH_REQ)));
  }
  co_return std::move(queue);
}

Task<> Queue::close(std::unique_ptr<Queue> queue) {
  queue->handler_ = nullptr;
  while (queue->executing_ > 0) co_await queue->changed_.wait();
  EventLoop& loop = queue->loop_;
  loop.unregister_memory(queue->buffers_.span());
  // A fetch cannot be cancelled, and may bring a request for as long as the loop's ring exists.
  if (queue->tags_.size() > 0) loop.keep_alive(std::move(queue));
}

Queue::Queue(EventLoop& loop, RequestHandler& handler, Place place,
             std::span<const ublksrv_io_desc> descriptors, size_t buffer_size)
    : loop_(loop),
      handler_(&handler),
      place_(std::move(place)),
      descriptors_(descriptors),
      buffer_size_(buffer_size),
      buffers_(descriptors.size() * buffer_size),
      changed_(loop),
      tags_(loop) {
  loop_.register_memory(buffers_.span());
}

Queue::~Queue() {
  // NOLINTNEXTLINE(cppcoreguidelines-pro-type-const-cast)
  munmap(const_cast<ublksrv_io_desc*>(descriptors_.data()), descriptors_.size_bytes());
}

Task<> Queue::wait_for_end() {
  const Instant deadline = loop_.now() + kFetchEndTimeout;
  while (tags_.size() > 0 && loop_.now() < deadline) co_await changed_.wait_until(deadline);
}

Task<> Queue::serve_tag(uint16_t tag, uint32_t fetch_opcode, uint32_t commit_opcode) {
  std::byte* const buffer = &buffers_[tag * buffer_size_];
  ublksrv_io_cmd command{};
  command.q_id = place_.queue;
  command.tag = tag;
  command.addr = reinterpret_cast<uintptr_t>(buffer);
  Syscall call{Syscall::Kind::kCommand, place_.file->get(), &command, sizeof command, fetch_opcode};
  for (;; call.argument = commit_opcode) {
    const int fetched = co_await loop_.call(call);
    if (fetched != UBLK_IO_RES_OK && fetched != UBLK_IO_RES_ABORT &&
        !std::exchange(failure_logged_, true)) {
      log_error("{}", Status::from_errno(-fetched, "cannot fetch a ublk request").message());
    }
    if (fetched != UBLK_IO_RES_OK || handler_ == nullptr) break;
    ++executing_;
    command.result = co_await serve_request(descriptors_[tag], buffer);
    if (--executing_ == 0) changed_.notify_all();
  }
  changed_.notify_all();
}

Task<int32_t> Queue::serve_request(ublksrv_io_desc descriptor, std::byte* buffer) {
  const std::optional<RequestKind> kind = kind_of_operation(ublksrv_get_op(&descriptor));
  if (!kind) co_return -EOPNOTSUPP;
  const Bytes length{uint64_t{descriptor.nr_sectors} * kSectorSize};
  const bool moves_data = kind == RequestKind::kRead || kind == RequestKind::kWrite;
  if (moves_data && length.count > buffer_size_) co_return -EINVAL;
  const BlockRequest request{
      .kind = *kind,
      .extent = {.offset = {descriptor.start_sector * kSectorSize}, .length = length},
      .data = buffer,
      .fua = (descriptor.op_flags & UBLK_IO_F_FUA) != 0,
      .may_unmap = (descriptor.op_flags & UBLK_IO_F_NOUNMAP) == 0};
  const Status status = co_await handler_->handle(place_.thread, request);
  if (!status.ok()) co_return status.code() == ENOSPC ? -ENOSPC : -EIO;
  co_return moves_data ? static_cast<int32_t>(length.count) : 0;
}

}  // namespace tenure::ublk
