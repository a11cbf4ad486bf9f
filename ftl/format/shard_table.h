#pragma once

#include <bit>
#include <cstdint>
#include <vector>

#include "base/units.h"

namespace tenure {

inline constexpr size_t kMaxShards = 64;
inline constexpr size_t kMaxMembers = 16;

/// How a cache is divided. Every superblock of the cache holds the whole table.
struct ShardTable {
  static constexpr Bytes kDefaultStripe = 4_MiB;

  struct Row {
    uint8_t member = 0;   ///< Its SSD. Rows are in order of member, and of place on the member.
    uint16_t weight = 1;  ///< Its share of the volumes' stripes.

    bool operator==(const Row&) const = default;
  };

  std::vector<Row> rows = std::vector<Row>(1);
  Bytes stripe = kDefaultStripe;  ///< The unit in which volumes are shared out.
  bool mirrored = false;          ///< Each member is a pair of SSDs with the same contents.

  [[nodiscard]] size_t members() const { return size_t{rows.back().member} + 1; }
  [[nodiscard]] bool plausible() const {
    if (rows.empty() || rows.size() > kMaxShards || rows[0].member != 0) return false;
    if (stripe.count < kBlockSize || stripe > kDefaultStripe || !std::has_single_bit(stripe.count))
      return false;
    uint8_t member = 0;
    for (const Row& row : rows) {
      if (row.weight == 0 || row.member < member || row.member > member + 1) return false;
      member = row.member;
    }
    return members() <= kMaxMembers;
  }
  bool operator==(const ShardTable&) const = default;
};

}  // namespace tenure
