#pragma once

#include <array>
#include <memory>
#include <span>

#include "ftl/background/volume_destager.h"

namespace tenure {

/// Has a VolumeDestager for each volume, and does what concerns them all.
class Destager {
 public:
  /// A write waits this long for room in the cache, and then goes to its disk.
  static constexpr Duration kLongestWaitForRoom = std::chrono::milliseconds(500);

  Destager(Context& context, Flash& flash, Journal& journal, Containers& containers,
           VolumeTable& volumes, Catalog& catalog, FlashReader& reader);

  /// Starts the destage of a bound volume, among the context's workers.
  void start(Volume& volume);
  /// Requires a volume that was started.
  [[nodiscard]] VolumeDestager& of(const Volume& volume) const {
    return *by_volume_[raw(volume.id())];
  }

  /// The blocks that may be dirty.
  [[nodiscard]] uint64_t limit() const;
  [[nodiscard]] Duration dirty_age() const;

  /// Has all look for work.
  void wake();
  /// For the collector: has these blocks destaged. It waits for that, but not for long if other
  /// volumes need the collector too. So some blocks may be left dirty.
  Task<> destage(std::span<const BlockKey> keys);
  /// Runs a pass over all that is dirty now, on all disks at once.
  Task<WriteOutReport> destage_all();
  /// Has all look whether they are to end.
  void stop();

 private:
  Context& context_;
  Flash& flash_;
  Journal& journal_;
  Containers& containers_;
  VolumeTable& volumes_;
  Catalog& catalog_;
  FlashReader& reader_;
  std::array<std::unique_ptr<VolumeDestager>, kMaxVolumes> by_volume_;
};

}  // namespace tenure
