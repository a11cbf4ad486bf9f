#include "io/rbd/call_thread.h"

#include <pthread.h>

#include <cerrno>
#include <chrono>
#include <condition_variable>
#include <csignal>
#include <deque>
#include <mutex>
#include <optional>
#include <thread>
#include <utility>

namespace tenure {

struct CallThread::Job {
  std::function<Status()> work;
  std::optional<Status> outcome;
  bool cancelled = false;
  bool must_go_on = false;
};

struct CallThread::Shared {
  using Clock = std::chrono::steady_clock;

  std::mutex mutex;
  std::condition_variable changed;
  std::deque<std::shared_ptr<Job>> waiting;
  std::shared_ptr<Job> running;
  Clock::time_point progressed;
  bool finishing = false;
};

thread_local CallThread::Shared* CallThread::own_ = nullptr;

CallThread::CallThread(std::function<void()> chore, Duration period)
    : shared_(std::make_shared<Shared>()) {
  std::thread(work, shared_, std::move(chore), period).detach();
}

void CallThread::work(const std::shared_ptr<Shared>& shared, const std::function<void()>& chore,
                      Duration period) {
  // The library's own threads inherit this.
  sigset_t all;
  sigfillset(&all);
  pthread_sigmask(SIG_BLOCK, &all, nullptr);
  pthread_setname_np(pthread_self(), "tenure-rbd");
  own_ = shared.get();

  std::unique_lock lock(shared->mutex);
  auto next_chore = Shared::Clock::now() + period;
  while (!shared->finishing || !shared->waiting.empty()) {
    shared->progressed = Shared::Clock::now();
    const bool is_chore = shared->progressed >= next_chore;
    if (!is_chore && shared->waiting.empty()) {
      shared->changed.wait_until(lock, next_chore);
      continue;
    }
    const std::shared_ptr<Job> job = is_chore ? std::make_shared<Job>() : shared->waiting.front();
    if (!is_chore) shared->waiting.pop_front();
    shared->running = job;
    lock.unlock();
    Status outcome;
    if (is_chore) {
      chore();
      next_chore = Shared::Clock::now() + period;
    } else {
      outcome = job->work();
    }
    lock.lock();
    job->outcome = outcome;
    shared->running.reset();
    shared->changed.notify_all();
  }
}

Status CallThread::run(std::function<Status()> job, Duration patience, IfLate if_late) {
  const auto own = std::make_shared<Job>(Job{.work = std::move(job)});
  std::unique_lock lock(shared_->mutex);
  if (shared_->finishing) return {ENODEV, "it is closed"};
  shared_->waiting.push_back(own);
  shared_->changed.notify_all();
  while (!own->outcome) {
    const auto now = Shared::Clock::now();
    const auto deadline = (shared_->running ? shared_->progressed : now) + patience;
    if (now < deadline) {
      shared_->changed.wait_until(lock, deadline);
      continue;
    }
    own->cancelled = if_late == IfLate::kCancel;
    if (own->cancelled) std::erase(shared_->waiting, own);
    return {ETIMEDOUT, "the cluster does not answer"};
  }
  return *own->outcome;
}

Duration CallThread::stall() const {
  const std::lock_guard lock(shared_->mutex);
  return shared_->running ? Shared::Clock::now() - shared_->progressed : Duration(0);
}

void CallThread::finish() {
  const std::lock_guard lock(shared_->mutex);
  shared_->finishing = true;
  shared_->changed.notify_all();
}

bool CallThread::wait_for_end(Duration patience) {
  std::unique_lock lock(shared_->mutex);
  while (shared_->finishing && (shared_->running || !shared_->waiting.empty())) {
    const auto now = Shared::Clock::now();
    const auto deadline = (shared_->running ? shared_->progressed : now) + patience;
    if (now >= deadline) return false;
    shared_->changed.wait_until(lock, deadline);
  }
  return true;
}

bool CallThread::report_progress() {
  const std::lock_guard lock(own_->mutex);
  own_->progressed = Shared::Clock::now();
  return own_->running->must_go_on || !own_->running->cancelled;
}

Status CallThread::without_cancelling(const std::function<Status()>& steps) {
  if (!report_progress()) return {ECANCELED, "it was given up"};
  own_->running->must_go_on = true;
  Status status = steps();
  own_->running->must_go_on = false;
  return status;
}

}  // namespace tenure
