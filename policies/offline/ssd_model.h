#pragma once

#include <cstdint>

#include "policies/offline/erase_units.h"

namespace tenure {

/// A page-mapped SSD with one write frontier and greedy garbage collection. It counts, and holds
/// no data. Valid pages wait out an erasure in the controller's RAM, so no unit is held in reserve.
class SsdModel {
 public:
  explicit SsdModel(FlashGeometry geometry)
      : geometry_(geometry), units_(geometry, geometry.logical_pages) {}

  void write(uint32_t logical_page);
  void trim(uint32_t logical_page) { units_.invalidate(logical_page); }

  [[nodiscard]] const FlashGeometry& geometry() const { return geometry_; }
  [[nodiscard]] uint64_t host_writes() const { return host_writes_; }
  [[nodiscard]] uint64_t gc_writes() const { return gc_writes_; }
  [[nodiscard]] uint64_t erasures() const { return erasures_; }

 private:
  void open_next_unit();

  FlashGeometry geometry_;
  EraseUnits units_;
  uint32_t units_used_ = 1;
  uint32_t open_unit_ = 0;
  uint32_t open_fill_ = 0;
  uint64_t host_writes_ = 0;
  uint64_t gc_writes_ = 0;
  uint64_t erasures_ = 0;
};

}  // namespace tenure
