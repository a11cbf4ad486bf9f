#include "policies/offline/ssd_model.h"

#include "base/result.h"

namespace tenure {

void SsdModel::write(uint32_t logical_page) {
  TENURE_CHECK(logical_page < geometry_.logical_pages);
  units_.invalidate(logical_page);
  if (open_fill_ == geometry_.pages_per_unit) open_next_unit();
  units_.program(open_unit_ * geometry_.pages_per_unit + open_fill_++, logical_page);
  ++host_writes_;
}

void SsdModel::open_next_unit() {
  units_.seal(open_unit_);
  open_fill_ = 0;
  if (units_used_ < geometry_.units) {
    open_unit_ = units_used_++;
    return;
  }
  open_unit_ = units_.take_emptiest();
  ++erasures_;
  const uint32_t first = open_unit_ * geometry_.pages_per_unit;
  for (uint32_t page = first; page < first + geometry_.pages_per_unit; ++page) {
    const std::optional<uint32_t> survivor = units_.item_on(page);
    if (!survivor) continue;
    units_.invalidate(*survivor);
    units_.program(first + open_fill_++, *survivor);
    ++gc_writes_;
  }
}

}  // namespace tenure
