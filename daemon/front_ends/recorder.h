#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "daemon/front_ends/front_end_threads.h"
#include "ftl/common/stats.h"

namespace tenure {

/// The requests that one thread has begun since they were last collected.
struct alignas(64) TraceTap {
  struct Request {
    Instant time;
    Extent extent;
    VolumeId volume{};
    RequestKind kind = RequestKind::kRead;
  };

  /// Never allocates or waits.
  void note(const Request& request) {
    if (request.kind == RequestKind::kPrefetch) return;
    if (requests.size() < requests.capacity()) {
      requests.push_back(request);
    } else {
      ++dropped;
    }
  }

  std::vector<Request> requests;
  uint64_t dropped = 0;
};

/// What all threads have noted between two collections.
struct TraceBatch {
  static constexpr std::string_view kHeader = "time_ns,volume,op,offset_bytes,size_bytes\n";

  /// One for each request, in order of time. It is slow, so keep it off the I/O threads.
  std::string rows();

  Instant origin;
  std::map<VolumeId, std::string> names;
  std::vector<TraceTap::Request> requests;
  uint64_t dropped = 0;
};

/// The daemon's side of `tenure record`: one recording at a time, which its client collects in
/// batches. Only for home, and it must outlive all requests.
class Recorder {
 public:
  static constexpr size_t kRequestsPerThread = size_t{1} << 16U;
  /// A recording that nobody has collected for this long gives way to a new one.
  static constexpr Duration kAbandonedAfter = std::chrono::seconds(10);

  explicit Recorder(FrontEndThreads& threads) : threads_(threads) {}

  /// Gives the recording's number.
  Result<uint64_t> start();
  Result<TraceBatch> collect(uint64_t recording, bool last,
                             const std::vector<VolumeStats>& volumes);

 private:
  FrontEndThreads& threads_;
  std::vector<TraceTap> taps_;  // By thread. Empty while nothing is recorded.
  std::vector<TraceTap::Request> spare_;
  std::map<VolumeId, std::string> names_;
  uint64_t recording_ = 0;
  Instant started_;
  Instant collected_;
};

}  // namespace tenure
