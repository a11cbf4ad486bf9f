#include "io/loop_threads.h"

#include <gtest/gtest.h>

#include <thread>

#include "io/task_group.h"
#include "tests/io/real_io_support.h"

namespace tenure {
namespace {

class Threads : public OnEachBackend {};
TENURE_ON_EACH_BACKEND(Threads);

/// Goes round the threads. Each count is touched by one thread only.
Task<> tour(const LoopThreads& threads, std::vector<int>& visits, int rounds) {
  for (size_t step = 0; step < threads.size() * static_cast<size_t>(rounds); ++step) {
    const size_t next = (step + 1) % threads.size();
    co_await threads[step % threads.size()].hop_to(threads[next]);
    EXPECT_EQ(Loop::thread_number, next);
    ++visits[next];
    // The other threads fall asleep meanwhile.
    if (step % 64 == 0) co_await threads[next].sleep(std::chrono::microseconds(200));
  }
}

TEST_P(Threads, NoHopIsLostWhetherItsTargetSleepsOrRuns) {
  const LoopThreads threads(*loop, 3);
  std::vector<int> visits(3);
  TaskGroup tours(*loop);
  for (int i = 0; i < 8; ++i) tours.spawn(tour(threads, visits, 300));
  loop->run(tours.join()).or_throw();
  EXPECT_EQ(visits, std::vector<int>(3, 8 * 300));
}

TEST_P(Threads, ACallRunsOnItsThreadBeforeItReturns) {
  const LoopThreads threads(*loop, 2);
  std::thread::id ran_on = std::this_thread::get_id();
  threads[1].call_and_wait([&] { ran_on = std::this_thread::get_id(); });
  EXPECT_NE(ran_on, std::this_thread::get_id());
}

}  // namespace
}  // namespace tenure
