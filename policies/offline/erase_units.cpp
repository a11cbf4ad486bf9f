#include "policies/offline/erase_units.h"

#include <algorithm>
#include <cmath>

#include "base/result.h"

namespace tenure {

FlashGeometry FlashGeometry::with_spare(uint64_t logical_pages, uint64_t pages_per_unit,
                                        double spare) {
  TENURE_CHECK(logical_pages > 0 && pages_per_unit > 0 && spare >= 0);
  const double exact = static_cast<double>(logical_pages) / static_cast<double>(pages_per_unit);
  // The margin keeps 100 units with 7% spare from becoming 108 through rounding error.
  const double units = std::max(std::ceil(exact * (1 + spare) - 1e-6), std::ceil(exact) + 1);
  if (units * static_cast<double>(pages_per_unit) > 0x1p31) {
    throw UsageError("a modelled SSD holds at most 8 TiB, its over-provisioning included");
  }
  return {.logical_pages = static_cast<uint32_t>(logical_pages),
          .pages_per_unit = static_cast<uint32_t>(pages_per_unit),
          .units = static_cast<uint32_t>(units)};
}

EraseUnits::EraseUnits(FlashGeometry geometry, uint32_t items)
    : pages_per_unit_(geometry.pages_per_unit),
      page_plus_one_(size_t{items} + 1),
      item_plus_one_(geometry.physical_pages()),
      valid_(geometry.units),
      sealed_(geometry.units, geometry.pages_per_unit + 1) {}

void EraseUnits::program(uint32_t page, uint32_t item) {
  TENURE_CHECK(page_plus_one_[item] == 0 && item_plus_one_[page] == 0);
  page_plus_one_[item] = page + 1;
  item_plus_one_[page] = item + 1;
  ++valid_[page / pages_per_unit_];
}

void EraseUnits::invalidate(uint32_t item) {
  const std::optional<uint32_t> page = page_of(item);
  if (!page) return;
  page_plus_one_[item] = 0;
  item_plus_one_[*page] = 0;
  const uint32_t unit = *page / pages_per_unit_;
  --valid_[unit];
  if (sealed_.contains(unit)) seal(unit);
}

uint32_t EraseUnits::take_emptiest() {
  uint32_t valid = 0;
  while (sealed_.empty(valid)) {
    ++valid;
    TENURE_CHECK(valid <= pages_per_unit_);
  }
  return sealed_.pop_front(valid);
}

}  // namespace tenure
