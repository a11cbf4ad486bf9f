#include "ftl/common/stats.h"

#include <algorithm>
#include <tuple>
#include <utility>

namespace tenure {

VolumeCounters& VolumeCounters::operator+=(const VolumeCounters& more) {
  using C = VolumeCounters;
  for (const auto count :
       {&C::reads, &C::writes, &C::flushes, &C::discards, &C::block_reads, &C::block_read_hits,
        &C::block_writes, &C::disk_errors, &C::client_errors}) {
    this->*count += more.*count;
  }
  for (const auto bytes :
       {&C::read_bytes, &C::read_hit_bytes, &C::written_bytes, &C::disk_read_bytes,
        &C::disk_written_bytes, &C::destaged_bytes, &C::stored_bytes}) {
    this->*bytes += more.*bytes;
  }
  return *this;
}

void merge_extents(std::vector<VolumeExtent>& list, const std::vector<VolumeExtent>& more) {
  if (list.empty()) {
    list = more;
    return;
  }
  std::vector<VolumeExtent> all = std::exchange(list, {});
  all.insert(all.end(), more.begin(), more.end());
  std::ranges::sort(all, [](const VolumeExtent& a, const VolumeExtent& b) {
    return std::tie(a.volume, a.extent.offset) < std::tie(b.volume, b.extent.offset);
  });
  for (const VolumeExtent& each : all) {
    if (!list.empty() && list.back().volume == each.volume &&
        list.back().extent.end() == each.extent.offset) {
      list.back().extent.length += each.extent.length;
    } else {
      list.push_back(each);
    }
  }
}

}  // namespace tenure
