#pragma once

#include <optional>

#include "io/device.h"
#include "io/disk_meter.h"
#include "io/loop.h"

namespace tenure {

/// A disk whose reads and writes are counted, in the order in which they begin. Flushes, discards
/// and zeroing count for nothing.
class MeteredDevice final : public Device {
 public:
  /// Without `cost`, it is learned from the requests.
  MeteredDevice(Loop& /*loop*/, Device& disk, std::optional<DiskCost> cost)
      : disk_(disk), cost_(cost.value_or(DiskCost())), given_(cost.has_value()) {}

  [[nodiscard]] const DiskCost& cost() const { return cost_; }
  /// Its work, beside that of the same disk with no cache in front.
  [[nodiscard]] DiskUsage usage(const DiskWork& bare) const {
    return {meter_.work(), bare, cost_, given_ ? DiskCostSource::kGiven : DiskCostSource::kAssumed};
  }

  [[nodiscard]] const DeviceInfo& info() const override { return disk_.info(); }
  Task<Status> read(Offset offset, std::span<std::byte> data) override {
    meter_.add(Direction::kRead, {offset, Bytes{data.size()}}, cost_);
    return disk_.read(offset, data);
  }
  Task<Status> write(Offset offset, std::span<const std::byte> data) override {
    meter_.add(Direction::kWrite, {offset, Bytes{data.size()}}, cost_);
    return disk_.write(offset, data);
  }
  Task<Status> flush() override { return disk_.flush(); }
  Task<Status> discard(Extent extent) override { return disk_.discard(extent); }
  Task<Status> write_zeroes(Extent extent, bool may_unmap) override {
    return disk_.write_zeroes(extent, may_unmap);
  }
  [[nodiscard]] uint64_t change_stamp() const override { return disk_.change_stamp(); }

 private:
  Device& disk_;
  DiskCost cost_;
  bool given_;
  DiskMeter meter_;
};

}  // namespace tenure
