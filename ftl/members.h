#pragma once

// Writes a plan to its SSDs, finds them again, and replaces one.

#include <optional>
#include <vector>

#include "ftl/shards/cache_plan.h"
#include "io/loop.h"

namespace tenure {

/// Makes the SSDs an empty cache, whatever they held. They are in the order that fit() had them.
/// If this is interrupted, they hold no cache that opens, or the new one.
Task<Status> format_cache(Loop& loop, std::vector<Device*> ssds, CachePlan plan, CacheId id);

/// A cache as it is to be with one new SSD.
struct Replacement {
  enum class Kind : uint8_t {
    kCache,      ///< The SSD is a new cache, in place of all that the old one had.
    kMember,     ///< It takes over one member's stripes, and starts cold.
    kMirrorLeg,  ///< It is rebuilt from the other SSD of its pair.
  };

  /// `seat` is the place in `now.ssds` to take, or nothing for a new cache of this `id`. The caller
  /// then gives the new SSD its device.
  static Result<Replacement> plan(CacheMembers now, std::optional<size_t> seat,
                                  const DeviceInfo& ssd, FormatRequest request, CacheId id);

  [[nodiscard]] Ssd& ssd() { return members.ssds[seat]; }
  /// Prepares the new SSD, whatever it held, and touches no other.
  Task<Status> format(Loop& loop);

  Kind kind = Kind::kCache;
  CacheMembers members;
  size_t seat = 0;
};

/// Puts the SSDs, given in any order, in their places. It refuses one of another cache, two for one
/// place, and a member that was not given. One that was given and cannot be used is left empty.
Task<Result<CacheMembers>> find_members(std::vector<Ssd> given);
inline Task<Result<CacheMembers>> find_members(Device& only) {
  return find_members(std::vector<Ssd>{{only.info().name, &only}});
}

}  // namespace tenure
