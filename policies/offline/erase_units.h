#pragma once

#include <cstdint>
#include <optional>

#include "base/large_array.h"
#include "policies/index_lists.h"

namespace tenure {

/// The size of a modelled flash device, in 4 KiB pages.
struct FlashGeometry {
  uint32_t logical_pages = 0;
  uint32_t pages_per_unit = 0;
  uint32_t units = 0;

  /// Adds the spare share in whole erase units, and at least one, without which garbage
  /// collection could not advance. Throws UsageError beyond 2^31 pages.
  static FlashGeometry with_spare(uint64_t logical_pages, uint64_t pages_per_unit, double spare);

  [[nodiscard]] uint32_t physical_pages() const { return units * pages_per_unit; }
  [[nodiscard]] double over_provisioning() const {
    return static_cast<double>(physical_pages()) / logical_pages - 1;
  }
};

/// Which item lies on each page of flash, and which full erase unit has the fewest.
class EraseUnits {
 public:
  /// Items are numbers below `items`.
  EraseUnits(FlashGeometry geometry, uint32_t items);

  [[nodiscard]] std::optional<uint32_t> page_of(uint32_t item) const {
    if (page_plus_one_[item] == 0) return std::nullopt;
    return page_plus_one_[item] - 1;
  }
  [[nodiscard]] std::optional<uint32_t> item_on(uint32_t page) const {
    if (item_plus_one_[page] == 0) return std::nullopt;
    return item_plus_one_[page] - 1;
  }

  /// Requires an empty page of a unit that is not sealed, and an item that is on no page.
  void program(uint32_t page, uint32_t item);
  /// Makes garbage of the item's page, if it has one.
  void invalidate(uint32_t item);
  void seal(uint32_t unit) { sealed_.push_back(valid_[unit], unit); }
  /// Unseals the unit with the fewest valid pages. Requires that one is sealed.
  uint32_t take_emptiest();

 private:
  uint32_t pages_per_unit_;
  LargeArray<uint32_t> page_plus_one_;
  LargeArray<uint32_t> item_plus_one_;
  LargeArray<uint32_t> valid_;
  IndexLists sealed_;  // One list for each count of valid pages.
};

}  // namespace tenure
