#include <poll.h>
#include <sys/epoll.h>
#include <sys/socket.h>

#include <array>
#include <cerrno>
#include <unordered_map>
#include <vector>

#include "base/result.h"
#include "io/backends.h"
#include "io/thread_pool.h"

namespace tenure {
namespace {

constexpr size_t kTransferThreads = 32;  // For each file, so that one that hangs holds up no other.
constexpr size_t kEventsPerPoll = 64;

int result_of(ssize_t returned) { return returned < 0 ? -errno : static_cast<int>(returned); }

/// Makes the call. It blocks for files and gives -EAGAIN for a socket that is not ready.
int perform(const Syscall& call) {
  const auto offset = static_cast<off_t>(call.argument);
  switch (call.kind) {
    case Syscall::Kind::kRead:
      return result_of(pread(call.fd, call.data, call.size, offset));
    case Syscall::Kind::kWrite:
      return result_of(pwrite(call.fd, call.data, call.size, offset));
    case Syscall::Kind::kSync:
      return result_of(fdatasync(call.fd));
    case Syscall::Kind::kReceive:
      return result_of(recv(call.fd, call.data, call.size, MSG_DONTWAIT));
    case Syscall::Kind::kSend:
      return result_of(
          sendmsg(call.fd, static_cast<msghdr*>(call.data), MSG_DONTWAIT | MSG_NOSIGNAL));
    case Syscall::Kind::kPoll: {
      pollfd watched{.fd = call.fd, .events = static_cast<int16_t>(call.argument), .revents = 0};
      return ::poll(&watched, 1, 0) > 0 ? watched.revents : -EAGAIN;
    }
    case Syscall::Kind::kCommand:
      break;
  }
  return -EOPNOTSUPP;
}

uint32_t awaited_events(const Syscall& call) {
  if (call.kind == Syscall::Kind::kPoll) return static_cast<uint32_t>(call.argument);
  return call.kind == Syscall::Kind::kSend ? EPOLLOUT : EPOLLIN;
}

/// Sockets through epoll, and files through threads.
class EpollLoop final : public EventLoop {
 public:
  EpollLoop() : epoll_(epoll_create1(EPOLL_CLOEXEC)) {
    if (!epoll_) Status::from_errno(errno, "cannot create an epoll instance").or_throw();
    epoll_event event{.events = EPOLLIN, .data = {.fd = doorbell()}};
    TENURE_CHECK(epoll_ctl(epoll_.get(), EPOLL_CTL_ADD, doorbell(), &event) == 0);
  }

  [[nodiscard]] Backend backend() const override { return Backend::kEpoll; }

 private:
  void start(Call& call) override;
  void poll(bool may_block, std::optional<Instant> deadline) override;

  /// Whether the call finished.
  bool attempt(Call& call);
  void watch(int fd);

  FileDescriptor epoll_;
  std::unordered_map<int, std::vector<Call*>> blocked_;  // By descriptor.
  std::unordered_map<int, ThreadPool> transfers_;
};

void EpollLoop::start(Call& call) {
  const Syscall::Kind kind = call.syscall.kind;
  if (kind == Syscall::Kind::kRead || kind == Syscall::Kind::kWrite ||
      kind == Syscall::Kind::kSync) {
    ThreadPool& pool = transfers_.try_emplace(call.syscall.fd, kTransferThreads).first->second;
    pool.submit([this, &call] {
      call.result = perform(call.syscall);
      post([this, &call] { wake(call.waiter); });
    });
  } else if (!attempt(call)) {
    blocked_[call.syscall.fd].push_back(&call);
    watch(call.syscall.fd);
  }
}

bool EpollLoop::attempt(Call& call) {
  call.result = perform(call.syscall);
  if (call.result == -EAGAIN || call.result == -EINTR) return false;
  wake(call.waiter);
  return true;
}

// One-shot, so that a descriptor with no call waiting is silent and may simply be closed.
void EpollLoop::watch(int fd) {
  std::vector<Call*>& calls = blocked_[fd];
  if (calls.empty()) return;
  epoll_event event{.events = EPOLLONESHOT, .data = {.fd = fd}};
  for (const Call* call : calls) event.events |= awaited_events(call->syscall);
  if (epoll_ctl(epoll_.get(), EPOLL_CTL_MOD, fd, &event) == 0) return;
  if (epoll_ctl(epoll_.get(), EPOLL_CTL_ADD, fd, &event) == 0) return;
  const int error = errno;
  for (Call* call : calls) {
    call->result = -error;
    wake(call->waiter);
  }
  calls.clear();
}

void EpollLoop::poll(bool may_block, std::optional<Instant> deadline) {
  if (may_block) {
    // epoll_wait's own timeout is in whole milliseconds, too coarse to pace requests by.
    pollfd any{.fd = epoll_.get(), .events = POLLIN, .revents = 0};
    const timespec wait = to_timespec(deadline.value_or(now()) - now());
    ppoll(&any, 1, deadline ? &wait : nullptr, nullptr);
  }
  std::array<epoll_event, kEventsPerPoll> events{};
  const int count = epoll_wait(epoll_.get(), events.data(), events.size(), 0);
  TENURE_CHECK(count >= 0 || errno == EINTR);
  for (const epoll_event& event : std::span(events).first(std::max(count, 0))) {
    const int fd = event.data.fd;
    if (fd == doorbell()) {
      run_posted();
    } else {
      std::erase_if(blocked_[fd], [this](Call* call) { return attempt(*call); });
      watch(fd);
    }
  }
}

}  // namespace

std::unique_ptr<EventLoop> make_epoll_loop() { return std::make_unique<EpollLoop>(); }

}  // namespace tenure
