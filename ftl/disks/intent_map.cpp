#include "ftl/disks/intent_map.h"

#include <algorithm>

namespace tenure {

IntentMap::Writing::Writing(IntentMap& map, BlockRange range)
    : map_(map),
      first_(map.region_of(range.first)),
      last_(map.region_of(range.first + (range.count - 1))) {
  for (size_t region = first_; region <= last_; ++region) {
    ++map_.regions_[region].writers;
    map_.touched_.set(region);
    if (map_.marked_[region]) continue;
    map_.marked_.set(region);
    map_.regions_[region].marked_at =
        map_.journal_.append(IntentRecord{map_.volume_, static_cast<uint16_t>(region), true});
  }
}

IntentMap::Writing::~Writing() {
  for (size_t region = first_; region <= last_; ++region) {
    --map_.regions_[region].writers;
    map_.touched_.set(region);
  }
}

// Recovery must not trust an outdated copy. Either a durable Drop record or a durable mark on its
// region prevents that, so the earlier of the two is enough.
LogPosition IntentMap::Writing::must_be_durable() const {
  LogPosition position{};
  for (size_t i = first_; i <= last_; ++i) {
    position = std::max(position, std::min(map_.regions_[i].marked_at, map_.regions_[i].last_drop));
  }
  return position;
}

IntentMap::IntentMap(Journal& journal, const VolumeRecord& record)
    : journal_(journal),
      volume_(record.id),
      shift_(intent_region_shift(record.size)),
      marked_(record.intents) {}

void IntentMap::reset(Bytes volume_size) {
  shift_ = intent_region_shift(volume_size);
  marked_.reset();
}

IntentMap::Regions IntentMap::take_idle() {
  const Regions idle = marked_ & ~touched_;
  touched_.reset();
  return idle;
}

void IntentMap::unmark(const Regions& idle) {
  for (size_t region = 0; region < kIntentRegions; ++region) {
    if (!idle[region] || touched_[region] || regions_[region].writers > 0) continue;
    marked_.reset(region);
    journal_.append(IntentRecord{volume_, static_cast<uint16_t>(region), false});
  }
}

}  // namespace tenure
