#pragma once

#include "io/device.h"
#include "io/stall_watch.h"

namespace tenure {

/// Shows a StallWatch the requests to a device, which are neither copied nor given up.
class WatchedDevice final : public Device {
 public:
  WatchedDevice(Device& device, StallWatch& watch) : device_(device), watch_(watch) {}

  [[nodiscard]] const DeviceInfo& info() const override { return device_.info(); }
  Task<Status> read(Offset offset, std::span<std::byte> data) override {
    return watch_.watch(device_.read(offset, data));
  }
  Task<Status> write(Offset offset, std::span<const std::byte> data) override {
    return watch_.watch(device_.write(offset, data));
  }
  Task<Status> append(Offset offset, std::span<const std::byte> data, uint8_t placement) override {
    return watch_.watch(device_.append(offset, data, placement));
  }
  [[nodiscard]] bool serves_any_thread() const override { return device_.serves_any_thread(); }
  Task<Status> flush() override { return watch_.watch(device_.flush()); }
  Task<Status> discard(Extent extent) override { return watch_.watch(device_.discard(extent)); }
  Task<Status> write_zeroes(Extent extent, bool may_unmap) override {
    return watch_.watch(device_.write_zeroes(extent, may_unmap));
  }
  Task<Result<std::vector<Allocation>>> allocation(Extent extent) override {
    return watch_.watch(device_.allocation(extent));
  }
  [[nodiscard]] uint64_t change_stamp() const override { return device_.change_stamp(); }
  Task<std::optional<WriteMark>> write_mark() override {
    return watch_.watch(device_.write_mark());
  }
  Task<Status> reset_zone(Offset zone) override { return watch_.watch(device_.reset_zone(zone)); }
  Task<Status> finish_zone(Offset zone) override { return watch_.watch(device_.finish_zone(zone)); }
  Task<Status> check_zone(Offset zone) override { return watch_.watch(device_.check_zone(zone)); }
  Task<Result<Bytes>> zone_fill(Offset zone) override {
    return watch_.watch(device_.zone_fill(zone));
  }

 private:
  Device& device_;
  StallWatch& watch_;
};

}  // namespace tenure
