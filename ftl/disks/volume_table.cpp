#include "ftl/disks/volume_table.h"

#include <cerrno>
#include <utility>

namespace tenure {

Status VolumeTable::check_attached(VolumeId id) const {
  if (raw(id) < kMaxVolumes && by_id_[raw(id)] && (*this)[id].requests.is_open()) return {};
  return {ENODEV, "the volume is not attached"};
}

Volume& VolumeTable::add(VolumeRecord record, Device* disk) {
  std::unique_ptr<Volume>& place = by_id_[raw(record.id)];
  place = std::make_unique<Volume>(context_, flash_, journal_, std::move(record), disk);
  bound_.push_back(place.get());
  return *place;
}

Task<Status> VolumeTable::unbind(Volume& volume) {
  std::erase(bound_, &volume);
  volume.intents.reset(volume.size());
  return journal_.commit(journal_.append(UnbindRecord{volume.id()}));
}

Task<Status> VolumeTable::update_ledgers() {
  Status status;
  for (const std::unique_ptr<Volume>& each : by_id_) {
    if (each && each->requests.is_open()) status.update(co_await each->update_ledger());
  }
  co_return status;
}

}  // namespace tenure
