#pragma once

// How a cache is divided among SSDs and shards: planning that, writing it, and finding it again.

#include <optional>
#include <string>
#include <vector>

#include <algorithm>
#include "ftl/format/superblock.h"
#include "io/loop.h"

namespace tenure {

/// What the operator asks of a format.
struct FormatRequest {
  std::optional<Bytes> size;  ///< Of each SSD. The default is all of it.
  std::optional<Bytes> container_size;
  std::optional<uint32_t> shards;  ///< In all. The default follows the size and `cores`.
  uint32_t cores = 1;
  bool mirror = false;           ///< Each two SSDs, in order, hold the same.
  std::vector<Bytes> endurance;  ///< For each SSD. If empty, it is taken to follow the size.
};

/// A member is an SSD or a mirrored pair. It is cut into equal slices, one for each of its shards.
struct CachePlan {
  static CachePlan single(const Layout& layout) { return {.layouts = {layout}}; }
  /// The largest plan that fits.
  static Result<CachePlan> fit(const std::vector<DeviceInfo>& ssds, const FormatRequest& request);
  /// One member whose shards together hold `data_size`, rounded down to whole containers in each.
  static Result<CachePlan> for_data(Bytes data_size, Bytes container_size, uint32_t shards);

  [[nodiscard]] size_t shards() const { return table.rows.size(); }
  [[nodiscard]] size_t copies() const { return table.mirrored ? 2 : 1; }
  [[nodiscard]] size_t member_of(size_t shard) const { return table.rows[shard].member; }
  [[nodiscard]] const Layout& layout_of(size_t shard) const { return layouts[member_of(shard)]; }
  [[nodiscard]] size_t shards_on(size_t member) const;
  [[nodiscard]] Extent slice_of(size_t shard) const;
  /// The shard's share of the stripes, and so of the writes.
  [[nodiscard]] double share_of(size_t shard) const;
  [[nodiscard]] Bytes device_size(size_t member) const {
    return layouts[member].device_size() * shards_on(member);
  }
  [[nodiscard]] Bytes data_size() const;
  [[nodiscard]] uint64_t data_containers() const;

  ShardTable table;
  std::vector<Layout> layouts;  ///< Of one slice, for each member.
};

/// Makes the SSDs an empty cache, whatever they held. They are in the order that fit() had them.
/// If this is interrupted, they hold no cache that opens, or the new one.
Task<Status> format_cache(Loop& loop, std::vector<Device*> ssds, CachePlan plan, CacheId id);

/// A cache device that the operator has named.
struct Ssd {
  std::string name;
  Device* device = nullptr;  ///< Null if it cannot be used.
  Status trouble;            ///< Why not.
};

/// A formatted cache, as far as its SSDs are at hand.
struct CacheMembers {
  /// A cache none of whose SSDs can be used. It serves its disks uncached.
  static CacheMembers without_ssds(CacheId id, Ssd lost) {
    lost.device = nullptr;
    return {id, CachePlan::single(Layout::smallest()), {std::move(lost)}};
  }

  [[nodiscard]] bool has_any() const { return std::ranges::any_of(ssds, &Ssd::device); }
  [[nodiscard]] const Ssd& ssd(size_t member, size_t copy) const {
    return ssds[member * plan.copies() + copy];
  }
  [[nodiscard]] bool has(size_t member) const {
    return ssd(member, 0).device != nullptr || ssd(member, plan.copies() - 1).device != nullptr;
  }

  CacheId id{};
  CachePlan plan;         ///< A member that is not at hand has the smallest layout.
  std::vector<Ssd> ssds;  ///< By member, then by copy.
};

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
