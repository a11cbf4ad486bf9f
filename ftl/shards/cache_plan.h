#pragma once

// How a cache is divided among SSDs and shards.

#include <algorithm>
#include <optional>
#include <string>
#include <vector>

#include "ftl/format/superblock.h"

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

}  // namespace tenure
