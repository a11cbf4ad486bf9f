#include "io/event_loop.h"

#include <sys/eventfd.h>

#include <cerrno>
#include <cstdlib>
#include <future>
#include <string_view>

#include "base/log.h"
#include "base/result.h"
#include "io/backends.h"
#include "io/thread_pool.h"
#include "io/wait_queue.h"

namespace tenure {
namespace {

// Threads start only when needed. Each device takes a few at most, so those that hang leave enough.
constexpr size_t kBlockingThreads = 1024;

void announce_fallback(const std::string& reason) {
  static std::once_flag once;
  std::call_once(once,
                 [&] { log_warning("{}; using epoll and threads, which is slower", reason); });
}

}  // namespace

std::unique_ptr<EventLoop> EventLoop::create() {
  const char* const choice = secure_getenv("TENURE_IO");
  if (choice != nullptr && std::string_view(choice) == "epoll") {
    announce_fallback("TENURE_IO rules out io_uring");
    return make_epoll_loop();
  }
  try {
    return make_uring_loop();
  } catch (const Failure& refusal) {
    announce_fallback(refusal.what());
    return make_epoll_loop();
  }
}

std::unique_ptr<EventLoop> EventLoop::create(Backend backend) {
  return backend == Backend::kIoUring ? make_uring_loop() : make_epoll_loop();
}

EventLoop::EventLoop()
    : doorbell_(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)),
      threads_(std::make_unique<ThreadPool>(kBlockingThreads)) {
  if (!doorbell_) Status::from_errno(errno, "cannot create an eventfd").or_throw();
}

EventLoop::~EventLoop() = default;

Instant EventLoop::now() const { return std::chrono::steady_clock::now(); }

WallTime EventLoop::wall_time() const { return std::chrono::system_clock::now(); }

void EventLoop::post(std::function<void()> work) {
  // Write the eventfd under the lock: once that is released, the work may run and destroy the loop.
  const std::lock_guard lock(posted_mutex_);
  if (posted_.empty()) TENURE_CHECK(eventfd_write(doorbell_.get(), 1) == 0);
  posted_.push_back(std::move(work));
}

void EventLoop::call_and_wait(const std::function<void()>& work) {
  if (std::this_thread::get_id() == thread_) return work();
  const auto job = std::make_shared<std::packaged_task<void()>>(std::ref(work));
  std::future<void> done = job->get_future();
  post([job] { (*job)(); });
  done.get();
}

void EventLoop::interrupt() { TENURE_CHECK(eventfd_write(doorbell_.get(), 1) == 0); }

void EventLoop::run_posted() {
  std::vector<std::function<void()>> batch;
  {
    const std::lock_guard lock(posted_mutex_);
    eventfd_t rings = 0;
    eventfd_read(doorbell_.get(), &rings);
    batch.swap(posted_);
  }
  for (const std::function<void()>& work : batch) work();
}

Task<> EventLoop::run_on_thread(const std::function<void()>& job) {
  WaitQueue finished(*this);
  std::exception_ptr exception;
  threads_->submit([this, &job, &finished, &exception] {
    try {
      job();
    } catch (...) {
      exception = std::current_exception();
    }
    post([&finished] { finished.notify_one(); });
  });
  co_await finished.wait();
  if (exception) std::rethrow_exception(exception);
}

}  // namespace tenure
