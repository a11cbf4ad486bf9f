#pragma once

#include "io/device.h"
#include "replay/live/target.h"

namespace tenure {

/// A file, a block device or an NBD export, as it is.
class DeviceTarget : public ReplayTarget {
 public:
  explicit DeviceTarget(Device& device) : device_(device) {}

  Task<Status> read(Offset offset, std::span<std::byte> data) override {
    return device_.read(offset, data);
  }
  Task<Status> write(Offset offset, std::span<const std::byte> data) override {
    return device_.write(offset, data);
  }
  Task<Status> discard(Extent extent) override { return device_.discard(extent); }
  Task<Status> flush() override { return device_.flush(); }

 private:
  Device& device_;
};

}  // namespace tenure
