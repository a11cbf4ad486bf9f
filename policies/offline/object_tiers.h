#pragma once

#include <array>
#include <cstdint>
#include <vector>

#include "base/units.h"

// H-Greedy (Sethi and Suri): objects of any size, placed in DRAM or NVM in front of a disk.

namespace tenure {

enum class Tier : uint8_t { kDram, kNvm, kDisk };

/// Requests for whole objects, which are numbered from 0.
struct ObjectSequence {
  struct Request {
    uint32_t object = 0;
    bool write = false;
  };

  std::vector<Bytes> sizes;
  std::vector<Request> requests;
};

struct TierOptions {
  Bytes dram;
  Bytes nvm;
  double h = 1;
  /// Online, after this many requests, objects that had none leave and all counts are halved.
  /// 0 for never.
  uint64_t reset_requests = 0;
};

struct TierTraffic {
  uint64_t reads = 0;
  uint64_t writes = 0;
  Bytes read_bytes;
  Bytes written_bytes;  ///< By clients.
  Bytes moved_in;       ///< By admission and migration.
  Bytes moved_out;      ///< Read for a move to another tier.
};

/// By Tier.
using TierUsage = std::array<TierTraffic, 3>;

/// Learns the counts as requests come, from a cold start.
[[nodiscard]] TierUsage run_hgreedy_online(const ObjectSequence& sequence, TierOptions options);
/// Knows the counts, and fills both tiers by rank before the first request.
[[nodiscard]] TierUsage run_hgreedy_offline(const ObjectSequence& sequence, TierOptions options);

}  // namespace tenure
