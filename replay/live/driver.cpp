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
               Verifier* verifier, Progress& progress)
      : loop_(loop),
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

  Task<Result<ReplayResult>> run() {
    if (pace_.warm_up > 0) TENURE_CO_TRY(run_phase(pace_.warm_up, std::nullopt));
    const std::optional<CacheCounts> before = target_.counts();
    result_ = ReplayResult();
    if (pace_.warm_up > 0) result_.disk_in_warm_up = target_.disk_usage().value_or(DiskUsage());
    TENURE_CO_TRY(run_phase(UINT64_MAX, pace_.speed));
    if (const auto after = target_.counts(); before && after) {
      result_.cache = counts_since(*after, *before);
    }
    if (verifier_ != nullptr) result_.verified = verified_;
    co_return std::move(result_);
  }

 private:
  [[nodiscard]] bool registers() const { return buffers_.size() <= kMaxRegisteredBuffers.count; }
  /// One for each worker, and a last one with data for writes that are not verified.
  std::span<std::byte> buffer(size_t index) {
    return buffers_.span().subspan(index * buffer_size_, buffer_size_);
  }

  Task<Status> run_phase(uint64_t limit, std::optional<double> speed) {
    limit_ = limit;
    speed_ = speed;
    start_ = loop_.now();
    TaskGroup workers(loop_);
    for (size_t i = 0; i < pace_.depth; ++i) workers.spawn(work(i));
    TENURE_CO_TRY(workers.join());
    result_.elapsed = loop_.now() - start_;
    if (!error_.ok()) co_return error_;
    co_return co_await target_.drain();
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
      if (!error_.ok() || taken_ == limit_ || !source_->next(request)) return false;
    } catch (const Failure& failure) {  // Unwinding would destroy requests in flight.
      error_.update({EIO, failure.what()});
      return false;
    }
    if (request.moves_data()) progress_.set(++taken_, total_);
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
      return other.extent.offset < request.extent.end() &&
             request.extent.offset < other.extent.end() &&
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

Task<Result<ReplayResult>> replay_trace(Loop& loop, const Trace& trace, ReplayTarget& target,
                                        ReplayPace pace, Verifier* verifier, Progress& progress) {
  ReplayDriver driver(loop, trace, target, pace, verifier, progress);
  co_return co_await driver.run();
}

}  // namespace tenure
