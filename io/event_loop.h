#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <thread>
#include <type_traits>
#include <vector>

#include "io/file_descriptor.h"
#include "io/loop.h"

namespace tenure {

class ThreadPool;

/// A system call for a loop to make. What `data` points to must outlive it.
struct Syscall {
  enum class Kind : uint8_t {
    kRead,     ///< pread
    kWrite,    ///< pwrite
    kSync,     ///< fdatasync
    kReceive,  ///< recv, once there is something to receive
    kSend,     ///< sendmsg of the msghdr at `data`, once there is room
    kPoll,     ///< Waits for the poll events in `argument`, and gives those that occurred.
    kCommand,  ///< The io_uring passthrough command `argument`, with up to 16 bytes of `data`.
  };

  Kind kind = Kind::kRead;
  int fd = -1;
  void* data = nullptr;
  size_t size = 0;
  uint64_t argument = 0;  ///< The offset of a read or write.
  /// Of a write: from 1 to the block device's max_write_streams, or 0 for none.
  uint8_t write_stream = 0;
  /// Of a read: it never waits for a device, so the loop may make it itself.
  bool from_memory = false;
};

/// The loop of a real process: the system's clocks, and I/O through the kernel.
///
/// Create it on the thread that will run it. Only post() and hops are for other threads. A
/// coroutine must not be destroyed while it waits for a call or for blocking work.
class EventLoop : public Loop {
 public:
  enum class Backend : uint8_t { kIoUring, kEpoll };

  /// Gives the system call's result, or a negated errno value.
  class [[nodiscard]] Call : public std::suspend_always {
   public:
    Call(EventLoop& loop, Syscall call) : syscall(call), loop_(loop) {}
    void await_suspend(std::coroutine_handle<> handle) {
      waiter.handle = handle;
      loop_.start(*this);
    }
    [[nodiscard]] int await_resume() const { return result; }

    Syscall syscall;
    Waiter waiter;
    int result = 0;

   private:
    EventLoop& loop_;
  };

  /// Uses io_uring. Where that is refused, or TENURE_IO=epoll is set, it uses epoll and threads,
  /// and says so once.
  static std::unique_ptr<EventLoop> create();
  /// Throws Failure if the backend cannot be had.
  static std::unique_ptr<EventLoop> create(Backend backend);
  ~EventLoop() override;

  [[nodiscard]] virtual Backend backend() const = 0;
  [[nodiscard]] Instant now() const final;
  [[nodiscard]] WallTime wall_time() const final;

  /// Runs `work` on the loop's thread during a later turn, in the order of posting. Safe on any
  /// thread, though not in a signal handler. Work left when the loop is destroyed is dropped.
  void post(std::function<void()> work);

  void call_and_wait(const std::function<void()>& work) final;

  /// Runs `work` on another thread, and gives what it returns or throws. Pass a named lambda:
  /// GCC 12 destroys a temporary one twice in a co_await expression.
  template <typename Work>
  Task<std::invoke_result_t<Work&>> run_blocking(Work& work) {
    using Value = std::invoke_result_t<Work&>;
    if constexpr (std::is_void_v<Value>) {
      const std::function<void()> job = std::ref(work);
      co_await run_on_thread(job);
    } else {
      std::optional<Value> value;
      const std::function<void()> job = [&] { value.emplace(work()); };
      co_await run_on_thread(job);
      co_return std::move(value).value();
    }
  }

  /// Calls made during one turn reach the kernel together.
  Call call(Syscall syscall) { return {*this, syscall}; }

  /// Destroys `owner` only after the kernel has let go of the loop's calls. It is for the owner of
  /// coroutines that wait for calls which cannot be cancelled.
  void keep_alive(std::shared_ptr<void> owner) { kept_.push_back(std::move(owner)); }

 protected:
  EventLoop();

  /// Begins the call. The subclass later sets its result and wakes its waiter.
  virtual void start(Call& call) = 0;

  /// Readable when work has been posted. The subclass then calls run_posted().
  [[nodiscard]] int doorbell() const { return doorbell_.get(); }
  void run_posted();

 private:
  void interrupt() final;
  Task<> run_on_thread(const std::function<void()>& job);

  std::vector<std::shared_ptr<void>> kept_;
  std::thread::id thread_ = std::this_thread::get_id();
  FileDescriptor doorbell_;
  std::mutex posted_mutex_;
  std::vector<std::function<void()>> posted_;
  std::unique_ptr<ThreadPool> threads_;
};

}  // namespace tenure
