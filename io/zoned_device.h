#pragma once

#include "io/file_device.h"
#include "io/sysfs.h"

namespace tenure {

/// A block device whose zones must all be written in order, such as an NVMe zoned namespace.
class ZonedDevice final : public FileDevice {
 public:
  /// Fills in the zones, and cuts the size to whole zones. Throws Failure for a device that mixes
  /// kinds of zone.
  static void describe(int fd, const SysfsDevice& sysfs, DeviceInfo& info);

  using FileDevice::FileDevice;

  Task<Status> read(Offset offset, std::span<std::byte> data) override;
  Task<Status> write(Offset offset, std::span<const std::byte> data) override;
  Task<Status> discard(Extent extent) override;
  Task<Status> write_zeroes(Extent extent, bool may_unmap) override;
  Task<Status> reset_zone(Offset zone) override;
  Task<Status> finish_zone(Offset zone) override;
  Task<Result<Bytes>> zone_fill(Offset zone) override;
  Task<Status> check_zone(Offset zone) override;

 private:
  [[nodiscard]] Extent zone_at(Offset start) const;
  /// Gives kWornZone in place of `failure` if that is its cause.
  Task<Status> explain(Status failure, Offset within_zone);
  Task<Status> manage(uint64_t request, const char* verb, Offset zone);
};

}  // namespace tenure
