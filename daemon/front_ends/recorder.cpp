#include "daemon/front_ends/recorder.h"

#include <fmt/compile.h>
#include <fmt/format.h>

#include <algorithm>
#include <cerrno>
#include <utility>

namespace tenure {
namespace {

/// With its pages touched, so that no request has to.
std::vector<TraceTap::Request> room_for_requests() {
  std::vector<TraceTap::Request> room(Recorder::kRequestsPerThread);
  room.clear();
  return room;
}

}  // namespace

std::string TraceBatch::rows() {
  constexpr size_t kUsualRow = 48;
  if (!std::ranges::is_sorted(requests, {}, &TraceTap::Request::time))
    std::ranges::stable_sort(requests, {}, &TraceTap::Request::time);
  fmt::memory_buffer text;
  text.reserve(requests.size() * kUsualRow);
  for (const TraceTap::Request& request : requests) {
    // Traces have no word for zeroing, which a cache treats as it does a discard.
    const RequestKind kind =
        request.kind == RequestKind::kWriteZeroes ? RequestKind::kDiscard : request.kind;
    const Extent extent = kind == RequestKind::kFlush ? Extent() : request.extent;
    const std::string& name = names.try_emplace(request.volume, "detached").first->second;
    fmt::format_to(fmt::appender(text), FMT_COMPILE("{},{},{},{},{}\n"),
                   (request.time - origin).count(), name, kRequestKindNames[raw(kind)],
                   extent.offset.value, extent.length.count);
  }
  return fmt::to_string(text);
}

Result<uint64_t> Recorder::start() {
  const Instant now = threads_.home().now();
  if (!taps_.empty() && now - collected_ < kAbandonedAfter) {
    return Status(EBUSY,
                  "another 'tenure record' is running; stop it, or wait 10 s if it was killed");
  }
  started_ = collected_ = now;
  spare_ = room_for_requests();
  taps_.resize(threads_.size());
  for (size_t thread = 0; thread < taps_.size(); ++thread) {
    TraceTap fresh{room_for_requests()};
    threads_.loop(thread).call_and_wait([&] {
      std::swap(taps_[thread], fresh);
      threads_.stats(thread).tap = &taps_[thread];
    });
  }
  // So that a client cannot go on with the recording of a daemon that has restarted.
  return recording_ = static_cast<uint64_t>(now.time_since_epoch().count());
}

Result<TraceBatch> Recorder::collect(uint64_t recording, bool last,
                                     const std::vector<VolumeStats>& volumes) {
  if (taps_.empty() || recording != recording_)
    return Status(ESTALE, "the daemon has restarted, or another recording has taken over");
  collected_ = threads_.home().now();
  for (const VolumeStats& volume : volumes) names_[volume.id] = volume.name;
  TraceBatch batch{.origin = started_, .names = names_};
  for (size_t thread = 0; thread < taps_.size(); ++thread) {
    threads_.loop(thread).call_and_wait([&] {
      taps_[thread].requests.swap(spare_);
      batch.dropped += std::exchange(taps_[thread].dropped, 0);
      if (last) threads_.stats(thread).tap = nullptr;
    });
    batch.requests.insert(batch.requests.end(), spare_.begin(), spare_.end());
    spare_.clear();
  }
  if (last) {
    taps_.clear();
    spare_.shrink_to_fit();
  }
  return batch;
}

}  // namespace tenure
