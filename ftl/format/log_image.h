#pragma once

#include <array>
#include <memory>
#include <optional>
#include <vector>

#include "ftl/format/block_index.h"
#include "ftl/format/layout.h"
#include "ftl/format/log_format.h"
#include "ftl/format/marked_ranges.h"
#include "ftl/format/stand_in_zones.h"

namespace tenure {

/// The state of a cache according to its log.
struct LogImage {
  explicit LogImage(const Layout& its_layout)
      : layout(its_layout), index(layout.slots()), containers(layout.data_containers) {}

  /// Applies a page's records in order. False if one of them makes no sense.
  bool apply(std::span<const std::byte> payload);
  /// Removes blocks that lie in no volume, as after a lost page, and counts the others.
  void tally();

  /// Whether the disk was being written there, so that a clean copy may be stale.
  [[nodiscard]] bool in_doubt(BlockKey key) const;

  struct Volume {
    VolumeRecord record;
    uint64_t cached = 0;
    uint64_t dirty = 0;
  };

  /// A block that counts, and that a copy of a mirror may lack.
  struct Uneven {
    Offset offset;
    size_t good_copy = 0;
    /// Kept in case the good copy fails, for as many as a crash can leave uneven. Otherwise empty.
    std::vector<std::byte> data;
  };

  Layout layout;
  Device* flash = nullptr;  ///< Where it was read from, and where its blocks are.
  /// On a zoned device, this is `flash`. Whoever writes the log must do so through it.
  std::unique_ptr<StandInZones> stand_ins;
  std::vector<std::byte> superblock;  ///< On a zoned device, for a SuperblockRecord.
  BlockIndex index;
  std::vector<ContainerRecord> containers;
  std::array<std::optional<Volume>, kMaxVolumes> volumes;
  MarkedRanges marks;
  std::vector<std::byte> policy_state;

  PageHeader last;         ///< Of the last page that counts.
  uint64_t end = 0;        ///< One past that page.
  uint64_t next_page = 0;  ///< Where writing goes on: beyond `end` only on a zoned device.
  uint64_t next_epoch = 1;
  uint64_t repaired_pages = 0;
  uint64_t lost_pages = 0;
  Bytes bytes_read;
  std::vector<Uneven> uneven;
};

}  // namespace tenure
