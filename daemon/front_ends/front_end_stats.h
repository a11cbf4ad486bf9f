#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <string_view>

#include "base/block_key.h"
#include "base/units.h"

namespace tenure {

enum class RequestKind : uint8_t { kRead, kWrite, kFlush, kDiscard, kWriteZeroes, kPrefetch };
inline constexpr std::array<std::string_view, 6> kRequestKindNames = {
    "read", "write", "flush", "discard", "write_zeroes", "prefetch"};

struct RequestLatencies {
  /// The inclusive upper bound of each bucket but the last, which has none.
  static constexpr std::array<Duration, 18> kBounds = [] {
    using namespace std::chrono_literals;
    return std::array<Duration, 18>{10us, 25us, 50us, 100us, 250us, 500us, 1ms, 2500us, 5ms,
                                    10ms, 25ms, 50ms, 100ms, 250ms, 500ms, 1s,  2500ms, 10s};
  }();

  void record(Duration latency) {
    ++counts[static_cast<size_t>(std::ranges::lower_bound(kBounds, latency) - kBounds.begin())];
    sum += latency;
  }

  std::array<uint64_t, kBounds.size() + 1> counts{};  ///< Not cumulative.
  Duration sum{0};
};

/// A volume's requests of all kinds, and the time that they took together.
struct AnsweredRequests {
  uint64_t count = 0;
  Duration time{0};
};

struct TraceTap;

/// What the NBD and ublk front ends count together on one thread.
struct FrontEndStats {
  FrontEndStats& operator+=(const FrontEndStats& other) {
    for (size_t kind = 0; kind < latencies.size(); ++kind) {
      latencies[kind].sum += other.latencies[kind].sum;
      for (size_t i = 0; i < latencies[kind].counts.size(); ++i)
        latencies[kind].counts[i] += other.latencies[kind].counts[i];
    }
    for (size_t i = 0; i < by_volume.size(); ++i) {
      by_volume[i].count += other.by_volume[i].count;
      by_volume[i].time += other.by_volume[i].time;
    }
    requests_in_flight += other.requests_in_flight;
    connections_open += other.connections_open;
    connections_accepted += other.connections_accepted;
    connections_refused += other.connections_refused;
    protocol_errors += other.protocol_errors;
    block_status_requests += other.block_status_requests;
    tls_connections_open += other.tls_connections_open;
    tls_handshakes += other.tls_handshakes;
    tls_handshakes_failed += other.tls_handshakes_failed;
    return *this;
  }

  [[nodiscard]] const AnsweredRequests& of(VolumeId volume) const {
    return by_volume[raw(volume) % kMaxVolumes];
  }

  std::array<AnsweredRequests, kMaxVolumes> by_volume{};
  TraceTap* tap = nullptr;  ///< While `tenure record` runs.
  /// By RequestKind: from when a request has arrived whole until the cache has answered.
  std::array<RequestLatencies, kRequestKindNames.size()> latencies{};
  uint64_t requests_in_flight = 0;
  uint64_t connections_open = 0;
  uint64_t connections_accepted = 0;
  uint64_t connections_refused = 0;  ///< Because too many were open.
  uint64_t protocol_errors = 0;      ///< Invalid requests, and connections closed for breaking NBD.
  uint64_t block_status_requests = 0;
  uint64_t tls_connections_open = 0;
  uint64_t tls_handshakes = 0;  ///< Those that succeeded.
  uint64_t tls_handshakes_failed = 0;
};

}  // namespace tenure
