#include <liburing.h>
#include <poll.h>
#include <sys/resource.h>

#include <array>
#include <cerrno>
#include <cstring>
#include <vector>

#include "base/result.h"
#include "io/backends.h"
#include "io/uring_transfer.h"

namespace tenure {
namespace {

constexpr unsigned kSubmissionEntries = 512;
constexpr unsigned kCompletionEntries = 8192;
constexpr unsigned kBufferSlots = 256;
constexpr size_t kCommandBytes = 16;
// A batch of this size goes at once, so that the device works while the rest of the turn runs.
constexpr size_t kBatchTransfers = 8;
constexpr size_t kBatchBytes = (256_KiB).count;

/// The best first: from Linux 6.1, from 5.19, and before.
constexpr std::array<unsigned, 3> kSetupFlags = {
    IORING_SETUP_SINGLE_ISSUER | IORING_SETUP_DEFER_TASKRUN | IORING_SETUP_TASKRUN_FLAG |
        IORING_SETUP_SUBMIT_ALL,
    IORING_SETUP_COOP_TASKRUN | IORING_SETUP_TASKRUN_FLAG | IORING_SETUP_SUBMIT_ALL, 0};

/// Registered memory counts against a limit that all of a user's rings share, so leave them half.
size_t lockable_bytes() {
  rlimit limit{};
  if (geteuid() == 0 || getrlimit(RLIMIT_MEMLOCK, &limit) != 0) return SIZE_MAX;
  return limit.rlim_cur / 2;
}

class UringLoop final : public EventLoop {
 public:
  UringLoop();
  UringLoop(const UringLoop&) = delete;
  UringLoop& operator=(const UringLoop&) = delete;
  ~UringLoop() override { io_uring_queue_exit(&ring_); }

  [[nodiscard]] Backend backend() const override { return Backend::kIoUring; }
  void register_memory(std::span<std::byte> memory) override;
  void unregister_memory(std::span<std::byte> memory) override;

 private:
  struct Registered {
    uintptr_t begin;
    uintptr_t end;
    unsigned slot;
  };

  void start(Call& call) override;
  void poll(bool may_block, std::optional<Instant> deadline) override;

  io_uring_sqe* next_entry();
  void prepare_transfer(io_uring_sqe* entry, const Syscall& call) const;
  bool set_slot(unsigned slot, std::span<std::byte> memory);
  void submit();
  void entered(int result);
  void reap();

  io_uring ring_{};
  std::vector<Registered> registered_;  // By address.
  std::vector<unsigned> free_slots_;
  size_t lockable_ = lockable_bytes();
  size_t queued_transfers_ = 0;
  size_t queued_bytes_ = 0;
  bool doorbell_armed_ = false;
  bool doorbell_rang_ = false;
};

UringLoop::UringLoop() {
  int result = -EINVAL;
  for (const unsigned flags : kSetupFlags) {
    io_uring_params params{};
    params.flags = flags | IORING_SETUP_CQSIZE;
    params.cq_entries = kCompletionEntries;
    result = io_uring_queue_init_params(kSubmissionEntries, &ring_, &params);
    if (result != -EINVAL) break;
  }
  if (result < 0) Status::from_errno(-result, "io_uring is not available").or_throw();
  if ((ring_.features & IORING_FEAT_EXT_ARG) == 0) {
    io_uring_queue_exit(&ring_);
    throw Failure("io_uring is too old before Linux 5.11");
  }
  // Flushes and buffered I/O take the kernel's workers, by default only four for each processor. A
  // disk that hangs would hold them all. Before Linux 5.15 this fails, and the default stays.
  std::array<unsigned, 2> most_workers = {kCompletionEntries, 0};
  io_uring_register_iowq_max_workers(&ring_, most_workers.data());
  if (io_uring_register_buffers_sparse(&ring_, kBufferSlots) == 0) {
    for (unsigned slot = kBufferSlots; slot > 0; --slot) free_slots_.push_back(slot - 1);
  }
}

bool UringLoop::set_slot(unsigned slot, std::span<std::byte> memory) {
  const iovec range{.iov_base = memory.data(), .iov_len = memory.size()};
  const __u64 no_tag = 0;
  return io_uring_register_buffers_update_tag(&ring_, slot, &range, &no_tag, 1) == 1;
}

// Memory that cannot be registered works all the same: the kernel then pins it for each transfer.
void UringLoop::register_memory(std::span<std::byte> memory) {
  if (memory.empty() || memory.size() > lockable_ || free_slots_.empty()) return;
  const unsigned slot = free_slots_.back();
  if (!set_slot(slot, memory)) return;
  free_slots_.pop_back();
  lockable_ -= memory.size();
  const auto begin = reinterpret_cast<uintptr_t>(memory.data());
  registered_.insert(std::ranges::upper_bound(registered_, begin, {}, &Registered::begin),
                     {.begin = begin, .end = begin + memory.size(), .slot = slot});
}

void UringLoop::unregister_memory(std::span<std::byte> memory) {
  const auto found = std::ranges::find(registered_, reinterpret_cast<uintptr_t>(memory.data()),
                                       &Registered::begin);
  if (found == registered_.end()) return;
  if (set_slot(found->slot, {})) {
    free_slots_.push_back(found->slot);
    lockable_ += memory.size();
  }
  registered_.erase(found);
}

io_uring_sqe* UringLoop::next_entry() {
  for (;;) {
    if (io_uring_sqe* const entry = io_uring_get_sqe(&ring_)) return entry;
    submit();
    reap();
  }
}

// This enters the kernel only if there is something to submit or to complete.
void UringLoop::submit() { entered(io_uring_submit(&ring_)); }

// After a passing failure the entries are still queued, and go with the next call.
void UringLoop::entered(int result) {
  TENURE_CHECK(result >= 0 || result == -ETIME || result == -EINTR || result == -EAGAIN ||
               result == -EBUSY);
  queued_transfers_ = 0;
  queued_bytes_ = 0;
}

void UringLoop::prepare_transfer(io_uring_sqe* entry, const Syscall& call) const {
  const auto begin = reinterpret_cast<uintptr_t>(call.data);
  const auto after = std::ranges::upper_bound(registered_, begin, {}, &Registered::begin);
  const bool fixed = after != registered_.begin() && begin + call.size <= std::prev(after)->end;
  prepare_uring_transfer(*entry, call,
                         fixed ? std::optional(std::prev(after)->slot) : std::nullopt);
}

void UringLoop::start(Call& call) {
  const Syscall& what = call.syscall;
  // io_uring hands each read of tmpfs to a kernel thread, which costs far more than the read.
  if (what.from_memory) {
    const ssize_t size = pread(what.fd, what.data, what.size, static_cast<off_t>(what.argument));
    call.result = size < 0 ? -errno : static_cast<int>(size);
    return wake(call.waiter);
  }
  io_uring_sqe* const entry = next_entry();
  switch (what.kind) {
    case Syscall::Kind::kRead:
    case Syscall::Kind::kWrite:
      prepare_transfer(entry, what);
      break;
    case Syscall::Kind::kSync:
      io_uring_prep_fsync(entry, what.fd, IORING_FSYNC_DATASYNC);
      break;
    case Syscall::Kind::kReceive:
      io_uring_prep_recv(entry, what.fd, what.data, what.size, 0);
      break;
    case Syscall::Kind::kSend:
      io_uring_prep_sendmsg(entry, what.fd, static_cast<msghdr*>(what.data), MSG_NOSIGNAL);
      break;
    case Syscall::Kind::kPoll:
      io_uring_prep_poll_add(entry, what.fd, static_cast<unsigned>(what.argument));
      break;
    case Syscall::Kind::kCommand:
      TENURE_CHECK(what.size <= kCommandBytes);
      io_uring_prep_rw(IORING_OP_URING_CMD, entry, what.fd, nullptr, 0, 0);
      entry->cmd_op = static_cast<uint32_t>(what.argument);
      std::memcpy(reinterpret_cast<std::byte*>(entry + 1) - kCommandBytes, what.data, what.size);
      break;
  }
  io_uring_sqe_set_data(entry, &call);
  if (what.kind == Syscall::Kind::kRead || what.kind == Syscall::Kind::kWrite) {
    queued_bytes_ += what.size;
    if (++queued_transfers_ >= kBatchTransfers || queued_bytes_ >= kBatchBytes) submit();
  }
}

void UringLoop::poll(bool may_block, std::optional<Instant> deadline) {
  if (!doorbell_armed_) {
    io_uring_sqe* const entry = next_entry();
    io_uring_prep_poll_add(entry, doorbell(), POLLIN);
    io_uring_sqe_set_data(entry, nullptr);
    doorbell_armed_ = true;
  }
  if (!may_block || has_ready() || doorbell_rang_) {
    submit();
  } else if (deadline) {
    const timespec wait = to_timespec(*deadline - now());
    __kernel_timespec timeout{.tv_sec = wait.tv_sec, .tv_nsec = wait.tv_nsec};
    io_uring_cqe* first = nullptr;
    entered(io_uring_submit_and_wait_timeout(&ring_, &first, 1, &timeout, nullptr));
  } else {
    entered(io_uring_submit_and_wait(&ring_, 1));
  }
  reap();
  if (std::exchange(doorbell_rang_, false)) {
    doorbell_armed_ = false;
    run_posted();
  }
}

void UringLoop::reap() {
  unsigned head = 0;
  unsigned count = 0;
  io_uring_cqe* completion = nullptr;
  io_uring_for_each_cqe(&ring_, head, completion) {
    ++count;
    if (auto* const call = static_cast<Call*>(io_uring_cqe_get_data(completion))) {
      call->result = completion->res;
      wake(call->waiter);
    } else {
      doorbell_rang_ = true;
    }
  }
  io_uring_cq_advance(&ring_, count);
}

}  // namespace

std::unique_ptr<EventLoop> make_uring_loop() { return std::make_unique<UringLoop>(); }

}  // namespace tenure
