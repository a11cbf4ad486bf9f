#include "io/event_loop.h"

#include <fcntl.h>
#include <gmock/gmock.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>

#include <array>
#include <numeric>
#include <thread>

#include "io/task_group.h"
#include "tests/io/real_io_support.h"

namespace tenure {
namespace {

using namespace std::chrono_literals;

class RealLoop : public OnEachBackend {};
TENURE_ON_EACH_BACKEND(RealLoop);

Task<> sleep_then_note(Loop& loop, Instant deadline, int label, std::vector<int>& order) {
  co_await loop.sleep_until(deadline);
  EXPECT_GE(loop.now(), deadline);
  order.push_back(label);
}

Task<> call_into(EventLoop& loop, Syscall call, int& result) { result = co_await loop.call(call); }

TEST_P(RealLoop, TimersFireInOrderAndNeverEarly) {
  std::vector<int> order;
  TaskGroup tasks(*loop);
  const Instant start = loop->now();
  for (const int label : {3, 1, 2}) {
    tasks.spawn(sleep_then_note(*loop, start + label * 2ms, label, order));
  }
  loop->run(tasks.wait_for_at_most(0));
  EXPECT_THAT(order, testing::ElementsAre(1, 2, 3));
}

TEST_P(RealLoop, WorkPostedFromAnotherThreadRunsInOrder) {
  std::vector<int> expected(5000);
  std::iota(expected.begin(), expected.end(), 0);
  std::vector<int> seen;
  const std::jthread poster([&] {
    for (const int number : expected) loop->post([&seen, number] { seen.push_back(number); });
  });
  while (seen.size() < expected.size()) loop->turn();
  EXPECT_EQ(seen, expected);
}

TEST_P(RealLoop, BlockingWorkRunsElsewhereAndGivesItsValueOrException) {
  auto whereabouts = [] { return std::this_thread::get_id(); };
  EXPECT_NE(loop->run(loop->run_blocking(whereabouts)), std::this_thread::get_id());
  auto failing = [] { throw Failure("no luck"); };
  EXPECT_EQ(failure_of([&] { loop->run(loop->run_blocking(failing)); }), "no luck");
}

TEST_P(RealLoop, MoreCallsAtOnceThanAnyQueueHolds) {
  const FileDescriptor zeros(open("/dev/zero", O_RDONLY | O_CLOEXEC));
  std::vector<char> bytes(10'000, 'x');
  std::vector<int> results(bytes.size());
  TaskGroup tasks(*loop);
  for (size_t i = 0; i < bytes.size(); ++i) {
    tasks.spawn(call_into(*loop, {Syscall::Kind::kRead, zeros.get(), &bytes[i], 1}, results[i]));
  }
  loop->run(tasks.wait_for_at_most(0));
  EXPECT_THAT(results, testing::Each(1));
  EXPECT_THAT(bytes, testing::Each(0));
}

TEST_P(RealLoop, ShutdownEndsAReceiveAndASendThatWaitOnOneSocket) {
  std::array<int, 2> ends{};
  ASSERT_EQ(socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()), 0);
  const FileDescriptor near(ends[0]);
  const FileDescriptor far(ends[1]);
  std::array<char, 4096> bytes{};
  while (send(near.get(), bytes.data(), bytes.size(), MSG_DONTWAIT) > 0) {
  }
  iovec part{.iov_base = bytes.data(), .iov_len = bytes.size()};
  msghdr message{.msg_iov = &part, .msg_iovlen = 1};
  int received = 1;
  int sent = 1;
  TaskGroup tasks(*loop);
  tasks.spawn(call_into(*loop, {Syscall::Kind::kReceive, near.get(), bytes.data(), 1}, received));
  tasks.spawn(call_into(*loop, {Syscall::Kind::kSend, near.get(), &message}, sent));
  std::vector<int> slept;
  loop->run(sleep_then_note(*loop, loop->now() + 5ms, 0, slept));
  EXPECT_EQ(tasks.size(), 2);

  shutdown(near.get(), SHUT_RDWR);
  loop->run(tasks.wait_for_at_most(0));
  EXPECT_EQ(received, 0);
  EXPECT_EQ(sent, -EPIPE);
}

/// As a container runtime's default profile does, for this process only.
void forbid_io_uring() {
  std::array<sock_filter, 4> rules = {{
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, nr)),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, __NR_io_uring_setup, 0, 1),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
  }};
  const sock_fprog program{.len = rules.size(), .filter = rules.data()};
  TENURE_CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
  TENURE_CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program) == 0);
}

[[noreturn]] void create_two_loops_without_io_uring() {
  forbid_io_uring();
  const bool fell_back = EventLoop::create()->backend() == EventLoop::Backend::kEpoll &&
                         EventLoop::create()->backend() == EventLoop::Backend::kEpoll;
  _exit(fell_back ? 0 : 1);
}

TEST(RealLoopDeathTest, FallsBackWhereIoUringIsForbiddenAndSaysSoOnce) {
  EXPECT_EXIT(create_two_loops_without_io_uring(), testing::ExitedWithCode(0),
              "^[^\n]*using epoll and threads[^\n]*\n$");
}

}  // namespace
}  // namespace tenure
