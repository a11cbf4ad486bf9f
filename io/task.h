#pragma once

#include <array>
#include <coroutine>
#include <cstddef>
#include <exception>
#include <new>
#include <optional>
#include <utility>

namespace tenure {

/// Gives a coroutine its frame from this thread's free lists, so a request allocates nothing.
class PooledFrame {
 public:
  static void* operator new(size_t size) {
    if (size / kStep >= kClasses || lists[size / kStep] == nullptr) return allocate(size);
    return std::exchange(lists[size / kStep], lists[size / kStep]->next);
  }
  static void operator delete(void* frame, size_t size) {
    if (size / kStep >= kClasses) return release(frame);
    lists[size / kStep] = new (frame) Free{lists[size / kStep]};
  }

 private:
#ifdef __SANITIZE_ADDRESS__
  static constexpr size_t kClasses = 0;  // Pooling would hide use-after-free from ASan.
#else
  static constexpr size_t kClasses = 128;
#endif
  static constexpr size_t kStep = 128;

  struct Free {
    Free* next;
  };

  static void* allocate(size_t size);
  static void release(void* frame);

  static inline thread_local constinit std::array<Free*, kClasses> lists{};
};

template <typename T>
class Task;

namespace task_detail {

struct PromiseBase : PooledFrame {
  struct ResumeCaller : std::suspend_always {
    template <typename Promise>
    std::coroutine_handle<> await_suspend(std::coroutine_handle<Promise> self) noexcept {
      return self.promise().caller;
    }
  };

  std::suspend_always initial_suspend() noexcept { return {}; }
  ResumeCaller final_suspend() noexcept { return {}; }
  void unhandled_exception() { exception = std::current_exception(); }
  void rethrow() const {
    if (exception) std::rethrow_exception(exception);
  }

  std::coroutine_handle<> caller = std::noop_coroutine();
  std::exception_ptr exception;
};

template <typename T>
struct Promise : PromiseBase {
  void return_value(T result) { value.emplace(std::move(result)); }
  T take() {
    rethrow();
    return std::move(value).value();
  }
  std::optional<T> value;
};

template <>
struct Promise<void> : PromiseBase {
  void return_void() {}
  void take() const { rethrow(); }
};

}  // namespace task_detail

/// A coroutine that starts when it is awaited and owns its frame. What its parameters refer to
/// must outlive it. Never make one from a lambda that captures: the captures die first.
template <typename T = void>
class [[nodiscard]] Task {
 public:
  struct promise_type : task_detail::Promise<T> {
    Task get_return_object() {
      return Task(std::coroutine_handle<promise_type>::from_promise(*this));
    }
  };

  Task(Task&& other) noexcept : handle_(std::exchange(other.handle_, nullptr)) {}
  Task& operator=(Task&& other) noexcept {
    std::swap(handle_, other.handle_);
    return *this;
  }
  ~Task() {
    if (handle_) handle_.destroy();
  }

  // The body runs as a plain call until it first waits. A loop over tasks that never wait then
  // needs no tail calls to keep the stack flat, and sanitizer builds make none.
  [[nodiscard]] bool await_ready() {
    handle_.resume();
    return handle_.done();
  }
  void await_suspend(std::coroutine_handle<> caller) { handle_.promise().caller = caller; }
  T await_resume() { return handle_.promise().take(); }

  [[nodiscard]] bool done() const { return handle_.done(); }

 private:
  explicit Task(std::coroutine_handle<promise_type> handle) : handle_(handle) {}

  std::coroutine_handle<promise_type> handle_;
};

/// Awaits a Task<Status> and returns from the calling coroutine if it failed.
#define TENURE_CO_TRY(task)                          \
  do {                                               \
    ::tenure::Status tried_status = co_await (task); \
    if (!tried_status.ok()) co_return tried_status;  \
  } while (false)

}  // namespace tenure
