#include "io/loop_threads.h"

#include <pthread.h>
#include <sched.h>

#include <algorithm>
#include <future>
#include <system_error>

#include "base/result.h"

namespace tenure {

unsigned usable_cores() {
  cpu_set_t cores;
  if (sched_getaffinity(0, sizeof cores, &cores) != 0)
    return std::max(1U, std::thread::hardware_concurrency());
  return static_cast<unsigned>(CPU_COUNT(&cores));
}

LoopThreads::LoopThreads(EventLoop& home, unsigned count) : loops_{&home}, parked_(count) {
  const auto live = [this, backend = home.backend()](size_t number, std::promise<EventLoop*> made) {
    pthread_setname_np(pthread_self(), "tenure-io");
    std::unique_ptr<EventLoop> loop;
    try {
      loop = EventLoop::create(backend);
    } catch (const Failure&) {
      return made.set_exception(std::current_exception());
    }
    Loop::of_this_thread = loop.get();
    Loop::thread_number = number;
    made.set_value(loop.get());
    while (!stopping_.load(std::memory_order_relaxed)) loop->turn();
    parked_.arrive_and_wait();
  };
  try {
    while (loops_.size() < count) {
      std::promise<EventLoop*> made;
      std::future<EventLoop*> loop = made.get_future();
      threads_.emplace_back(live, loops_.size(), std::move(made));
      loops_.push_back(loop.get());
    }
  } catch (const std::exception& error) {
    parked_.count_down(static_cast<ptrdiff_t>(count - loops_.size()));
    stop();
    throw Failure("cannot start " + std::to_string(count) + " threads (" + error.what() +
                  "); give fewer --threads");
  }
}

LoopThreads::~LoopThreads() { stop(); }

void LoopThreads::stop() {
  stopping_ = true;
  for (size_t i = 1; i < loops_.size(); ++i) loops_[i]->post([] {});
  parked_.count_down();
  for (std::thread& thread : threads_) thread.join();
}

}  // namespace tenure
