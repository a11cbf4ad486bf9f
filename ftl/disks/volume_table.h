#pragma once

#include <array>
#include <memory>
#include <vector>

#include "ftl/common/range_lock.h"
#include "ftl/disks/volume.h"

namespace tenure {

/// The volumes of one engine. A Volume lives as long as the table, also once it is unbound.
class VolumeTable {
 public:
  VolumeTable(Context& context, Flash& flash, Journal& journal)
      : disk_locks(context.loop), context_(context), flash_(flash), journal_(journal) {}

  /// Requires a volume that was added.
  Volume& operator[](VolumeId id) const { return *by_id_[raw(id)]; }
  [[nodiscard]] Volume& of(BlockKey key) const { return (*this)[key.volume()]; }
  /// In the order of add(). A detach changes this list, so do not wait while you walk it.
  [[nodiscard]] const std::vector<Volume*>& bound() const { return bound_; }
  /// By id, with unbound volumes and null for unused ids. Safe to walk across a wait.
  [[nodiscard]] const auto& all() const { return by_id_; }
  /// ENODEV unless the volume takes requests.
  Status check_attached(VolumeId id) const;

  Volume& add(VolumeRecord record, Device* disk);
  /// Logs that the volume is gone. The caller must have dropped all its blocks.
  Task<Status> unbind(Volume& volume);
  Task<Status> update_ledgers();

  RangeLocks disk_locks;  ///< Order destage against clients' writes to the disk.

 private:
  Context& context_;
  Flash& flash_;
  Journal& journal_;
  std::array<std::unique_ptr<Volume>, kMaxVolumes> by_id_;
  std::vector<Volume*> bound_;
};

}  // namespace tenure
