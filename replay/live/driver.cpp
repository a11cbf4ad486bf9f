#include "replay/live/driver.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>

#include "base/large_array.h"
#include "base/text.h"
#include "io/task_group.h"
#include "replay/live/pattern.h"

namespace tenure {
namespace {

/// Registered memory is pinned, so large buffers, which short requests mostly leave alone, are not.
constexpr Bytes kMaxRegisteredBuffers = 256_MiB;

Bytes buffer_size(const TraceSummary& trace) {
  return widen_to({{}, trace.largest_request}, Bytes{kBlockSize}).length;
}

bool changes_data(const TraceRequest& request) {
  return request.op == TraceOp::kWrite || request.op == TraceOp::kDiscard;
}

CacheCounts counts_since(CacheCounts now, const CacheCounts& before) {
  now.block_reads -= before.block_reads;
  now.block_read_hits -= before.block_read_hits;
  now.erasures -= before.erasures;
  for (size_t i = 0; i < now.written.size(); ++i) now.written.at(i) -= before.written.at(i);
  return now;
}

/// As many workers as the depth each take the next request when their last has ended, so a request
/// costs no hand-over. A worker whose request must wait holds the others back, to keep the order.
class ReplayDriver {
 public:
  ReplayDriver(Loop& loop, const Trace& trace, ReplayTarget& target, ReplayPace pace,
               Verifier* verifier, Progress& progress, std::optional<size_t> thread)
      : loop_(loop),
        thread_(thread),
        target_(target),
        pace_(pace),
        verifier_(verifier),
        progress_(progress),
        total_(trace.summary().requests),
        source_(trace.read()),
        buffer_size_(buffer_size(trace.summary()).count),
        buffers_(buffer_size_ * (pace.depth + 1)),
        in_flight_(pace.depth),
        turn_(loop),
        ended_(loop) {
    if (trace.summary().block_writes > 0) fill_pattern(buffer(pace.depth), {}, 0);
    if (registers()) loop_.register_memory(buffers_.span());
  }
  ReplayDriver(const ReplayDriver&) = delete;
  ReplayDriver& operator=(const ReplayDriver&) = delete;
  ~ReplayDriver() {
    if (registers()) loop_.unregister_memory(buffers_.span());
  }

  /// Runs the trace on to its `limit`-th request, and counts from nothing.
  Task<Status> run_phase(uint64_t limit, std::optional<double> speed) {
    limit_ = limit;
    speed_ = speed;
    start_ = loop_.now();
    result_ = ReplayResult();
    TaskGroup workers(loop_);
    for (size_t i = 0; i < pace_.depth; ++i) workers.spawn(work(i));
    co_await workers.wait_for_at_most(0);
    co_return error_;
  }

  void add_to(ReplayResult& sum) const {
    sum.reads.add(result_.reads);
    sum.writes.add(result_.writes);
    sum.read_bytes += result_.read_bytes;
    sum.written_bytes += result_.written_bytes;
    sum.block_reads += result_.block_reads;
    sum.discards += result_.discards;
    sum.flushes += result_.flushes;
    sum.max_lag = result_.max_lag;
    if (verifier_ != nullptr) sum.verified = verified_;
  }

 private:
  [[nodiscard]] bool registers() const { return buffers_.size() <= kMaxRegisteredBuffers.count; }
  /// One for each worker, and a last one with data for writes that are not verified.
  std::span<std::byte> buffer(size_t index) {
    return buffers_.span().subspan(index * buffer_size_, buffer_size_);
  }

  Task<> work(size_t worker) {
    const bool may_wait = speed_ || verifier_ != nullptr;
    TraceRequest request;
    Instant now = loop_.now();
    while (true) {
      while (held_) co_await turn_.wait();
      if (!take(request)) break;
      if (may_wait) {
        co_await wait_until_startable(request);
        in_flight_[worker] = request;
      }
      const std::span<std::byte> data = data_for(request, worker);
      // Otherwise the last request's end serves, which halves the cost of reading the clock.
      const Instant begun = may_wait ? loop_.now() : now;
      const Status status = co_await start(request, data);
      now = loop_.now();
      record(request, now - begun);
      if (!status.ok()) fail(request, status);
      if (verifier_ != nullptr) verify(request, worker, data);
    }
    turn_.notify_all();
  }

  bool take(TraceRequest& request) {
    try {
      do {
        if (!error_.ok() || taken_ == limit_ || !source_->next(request)) return false;
        if (request.moves_data()) ++taken_;
      } while (thread_ && target_.thread_for(request.extent.offset) != *thread_);
    } catch (const Failure& failure) {  // Unwinding would destroy requests in flight.
      error_.update({EIO, failure.what()});
      return false;
    }
    if (thread_.value_or(0) == 0) progress_.set(taken_, total_);
    return true;
  }

  Task<> wait_until_startable(const TraceRequest& request) {
    held_ = true;
    Instant due;
    if (speed_) {
      if (!first_time_) first_time_ = request.time;
      due = start_ + std::chrono::duration_cast<Duration>((request.time - *first_time_) / *speed_);
      if (due > loop_.now()) co_await loop_.sleep_until(due);
    }
    while (verifier_ != nullptr && conflicts(request)) co_await ended_.wait();
    if (speed_)
      result_.max_lag = std::max(result_.max_lag.value_or(Duration(0)), loop_.now() - due);
    held_ = false;
    turn_.notify_one();
  }

  /// Overlapping requests may end in any order, which would leave the right data in doubt.
  [[nodiscard]] bool conflicts(const TraceRequest& request) const {
    return std::ranges::any_of(in_flight_, [&](const TraceRequest& other) {
      return other.extent.overlaps(request.extent) &&
             (changes_data(request) || changes_data(other));
    });
  }

  std::span<std::byte> data_for(const TraceRequest& request, size_t worker) {
    if (request.op == TraceOp::kDiscard && verifier_ != nullptr) verifier_->discard(request.extent);
    if (!request.moves_data()) return {};
    const bool writes = request.op == TraceOp::kWrite;
    const size_t index = writes && verifier_ == nullptr ? pace_.depth : worker;
    const std::span<std::byte> data = buffer(index).first(request.extent.length.count);
    if (verifier_ == nullptr) return data;
    if (writes) {
      verifier_->write(request.extent.offset, data);
    } else {  // A read that fills nothing in must not pass on what the buffer held.
      std::ranges::fill(data, std::byte{0xa5});
    }
    return data;
  }

  Task<Status> start(const TraceRequest& request, std::span<std::byte> data) {
    switch (request.op) {
      case TraceOp::kRead:
        return target_.read(request.extent.offset, data);
      case TraceOp::kWrite:
        return target_.write(request.extent.offset, data);
      case TraceOp::kDiscard:
        return target_.discard(request.extent);
      default:
        return target_.flush();
    }
  }

  void record(const TraceRequest& request, Duration latency) {
    if (request.op == TraceOp::kRead) {
      result_.reads.add(latency);
      result_.read_bytes += request.extent.length;
      result_.block_reads += request.blocks();
    } else if (request.op == TraceOp::kWrite) {
      result_.writes.add(latency);
      result_.written_bytes += request.extent.length;
    } else {
      ++(request.op == TraceOp::kDiscard ? result_.discards : result_.flushes);
    }
  }

  void fail(const TraceRequest& request, const Status& status) {
    constexpr std::array<const char*, 4> kVerbs = {"read", "write", "discard", "flush"};
    const std::string range = fmt::format(" of {} bytes at byte {}", request.extent.length.count,
                                          request.extent.offset.value);
    error_.update(
        {status.code(), fmt::format("a {}{} failed: {}", kVerbs.at(raw(request.op)),
                                    request.op == TraceOp::kFlush ? "" : range, status.message())});
  }

  void verify(const TraceRequest& request, size_t worker, std::span<const std::byte> data) {
    if (request.op == TraceOp::kRead) {
      error_.update(verifier_->check(request.extent.offset, data));
      verified_ += request.extent.length;
    }
    in_flight_[worker] = {};
    ended_.notify_all();
  }

  Loop& loop_;
  std::optional<size_t> thread_;  // Nothing if it sends every request.
  ReplayTarget& target_;
  ReplayPace pace_;
  Verifier* verifier_;
  Progress& progress_;
  uint64_t total_;
  std::unique_ptr<TraceSource> source_;
  size_t buffer_size_;
  AlignedBuffer buffers_;
  std::vector<TraceRequest> in_flight_;  // By worker. Kept up only for verification.
  WaitQueue turn_;
  WaitQueue ended_;
  bool held_ = false;
  uint64_t taken_ = 0;
  uint64_t limit_ = 0;
  std::optional<double> speed_;
  Instant start_;
  std::optional<Duration> first_time_;
  Bytes verified_;
  Status error_;
  ReplayResult result_;
};

/// A driver on each thread that takes part.
class ReplayDrivers {
 public:
  ReplayDrivers(std::vector<Loop*> loops, const Trace& trace, ReplayTarget& target, ReplayPace pace,
                Verifier* verifier, Progress& progress)
      : loops_(std::move(loops)), target_(target), pace_(pace) {
    if (verifier != nullptr || pace.speed || pace.depth < loops_.size()) loops_.resize(1);
    for (size_t i = 0; i < loops_.size(); ++i) {
      pace.depth = static_cast<uint32_t>((pace_.depth + i) / loops_.size());
      const auto thread = loops_.size() > 1 ? std::optional(i) : std::nullopt;
      loops_[i]->call_and_wait([&] {
        drivers_.push_back(std::make_unique<ReplayDriver>(*loops_[i], trace, target, pace, verifier,
                                                          progress, thread));
      });
    }
  }
  ReplayDrivers(const ReplayDrivers&) = delete;
  ReplayDrivers& operator=(const ReplayDrivers&) = delete;
  ~ReplayDrivers() {
    for (size_t i = 0; i < drivers_.size(); ++i)
      loops_[i]->call_and_wait([&] { drivers_[i].reset(); });
  }

  Task<Result<ReplayResult>> run() {
    ReplayResult result;
    if (pace_.warm_up > 0) TENURE_CO_TRY(run_phase(pace_.warm_up, std::nullopt, result.elapsed));
    const std::optional<CacheCounts> before = target_.counts();
    if (pace_.warm_up > 0) result.disk_in_warm_up = target_.disk_usage().value_or(DiskUsage());
    TENURE_CO_TRY(run_phase(UINT64_MAX, pace_.speed, result.elapsed));
    for (const auto& driver : drivers_) driver->add_to(result);
    if (const auto after = target_.counts(); before && after)
      result.cache = counts_since(*after, *before);
    co_return std::move(result);
  }

 private:
  Task<Status> run_phase(uint64_t limit, std::optional<double> speed, Duration& elapsed) {
    Loop& home = *loops_[0];
    const Instant start = home.now();
    TaskGroup all(home);
    for (size_t i = drivers_.size(); i-- > 0;)
      all.spawn(run_on(home, *loops_[i], drivers_[i]->run_phase(limit, speed)));
    TENURE_CO_TRY(all.join());
    elapsed = home.now() - start;
    co_return co_await target_.drain();
  }

  std::vector<Loop*> loops_;
  ReplayTarget& target_;
  ReplayPace pace_;
  std::vector<std::unique_ptr<ReplayDriver>> drivers_;
};

}  // namespace

void check_pace(const ReplayPace& pace, const TraceSummary& trace) {
  if (pace.speed && !trace.duration) {
    throw UsageError(
        fmt::format("--speed needs timestamps, and {} has none: use --depth", trace.name));
  }
  if (pace.warm_up >= trace.requests) {
    throw UsageError(
        fmt::format("--warm-up leaves none of the {} requests to measure", trace.requests));
  }
  if (buffer_size(trace) * pace.depth > ReplayPace::kMaxBuffers) {
    throw UsageError(fmt::format("the trace has a request of {}, so --depth can be at most {}",
                                 format_bytes(trace.largest_request),
                                 ReplayPace::kMaxBuffers / buffer_size(trace)));
  }
}

Task<Result<ReplayResult>> replay_trace(std::vector<Loop*> loops, const Trace& trace,
                                        ReplayTarget& target, ReplayPace pace, Verifier* verifier,
                                        Progress& progress) {
  ReplayDrivers drivers(std::move(loops), trace, target, pace, verifier, progress);
  co_return co_await drivers.run();
}

}  // namespace tenure
