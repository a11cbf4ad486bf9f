#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include "policies/online/tenure/age.h"
#include "policies/online/tenure/classifier.h"

namespace tenure {

/// What awaits a block that is still untouched at each age, in events for a whole bucket.
struct Hazards {
  AgeCurve read{};
  AgeCurve overwrite{};
  float read_reward = 1;  ///< The disk time that each event saves if the block is cached, in hits.
  float overwrite_reward = 0;
  float reads_seen = 0;  ///< How much of this is evidence, and not just belief.
};

/// An access, as the end of a block's wait.
struct Event {
  bool write = false;
  float reward = 1;
};

/// Learns each class's hazards by watching a sample of blocks from one access to the next, whether
/// they are cached or not. A hazard is events over time spent waiting. Waiting is credited as it
/// passes, so blocks that never return count too, and both fade at the same pace.
class ReuseModel {
 public:
  explicit ReuseModel(const CacheShape& shape);
  static uint64_t memory(const CacheShape& shape);

  /// Starts to load what observe() and end_unread() will look at.
  void prefetch(BlockKey key) const;
  /// Ends the wait that the block's last access began, and begins another.
  void observe(BlockKey key, AccessClass type, float reward, uint32_t now);
  /// A block that was read around has a second wait, from when it leaves RAM unread.
  void begin_unread(BlockKey key, AccessClass type, uint32_t now);
  void end_unread(BlockKey key, Event event, uint32_t now);
  /// Takes in what was observed of the class since the last call. `likely_reward` stands in for
  /// the reward of its reads until some have been seen.
  Hazards refit(AccessClass type, float likely_reward, uint32_t now);

  [[nodiscard]] std::vector<std::byte> save() const;
  /// Returns false, and changes nothing, if `state` is not what save() makes.
  bool restore(std::span<const std::byte> state);

 private:
  struct Watch {
    uint32_t tag : 20;
    uint32_t credited : 12;  ///< The age position up to which its waiting has been counted.
    uint32_t type_plus_one : 32 - kStampBits;
    uint32_t stamp : kStampBits;
  };
  using WatchSet = std::array<Watch, 4>;

  struct Evidence {
    AgeCurve reads{};
    AgeCurve overwrites{};
    AgeCurve waiting{};
    std::array<float, 2> rewards{};  ///< Of all the reads, and of all the overwrites.
    uint32_t faded_at = 0;

    void fade(uint32_t now);
    void add(const Evidence& more);
  };

  /// Observations since the last refit. A wait from one age to another is two entries, +1 at its
  /// end and -1 at its start, and a running sum turns them into time for each bucket.
  struct Tally {
    int32_t ends = 0;
    int32_t steps = 0;  ///< How far into the bucket those ends lie.
    std::array<uint32_t, 2> events{};
  };
  using Tallies = std::array<Tally, kAgeBuckets + 1>;

  /// Where a sampled block's watch is, or would go.
  struct Place {
    Watch* watch = nullptr;
    uint32_t tag = 0;
  };

  Place place_of(BlockKey key, bool unread, uint32_t now);
  [[nodiscard]] size_t set_of(uint64_t hash, bool unread) const;
  void end(Place place, std::optional<Event> event, uint32_t now);
  void credit(Watch& watch, uint32_t position);
  void sweep(uint32_t now);
  Evidence take_tallies(AccessClass type);

  size_t sets_;  ///< For accesses. Half as many follow, for unread blocks.
  LargeArray<WatchSet> watches_;
  uint64_t sample_below_;
  float sets_per_access_;
  float sweep_due_ = 0;
  size_t hand_ = 0;
  LargeArray<Tallies> tallies_;
  LargeArray<std::array<float, 2>> rewards_;  ///< By class, since the last refit.
  LargeArray<Evidence> evidence_;             ///< The classes, then the families.
};

}  // namespace tenure
