#pragma once

#include <utility>

#include "io/device.h"

namespace tenure {

/// Keeps nothing and answers at once, so that a cache of any size can be simulated.
class NullDevice : public Device {
 public:
  NullDevice(const std::string& name, Bytes size)
      : info_{.name = name, .identity = name, .size = size, .holds_data = false} {}

  [[nodiscard]] const DeviceInfo& info() const override { return info_; }
  Task<Status> read(Offset /*offset*/, std::span<std::byte> /*data*/) override {
    co_return Status();
  }
  Task<Status> write(Offset /*offset*/, std::span<const std::byte> /*data*/) override {
    co_return Status();
  }
  Task<Status> flush() override { co_return Status(); }
  Task<Status> discard(Extent /*extent*/) override { co_return Status(); }
  Task<Status> write_zeroes(Extent /*extent*/, bool /*may_unmap*/) override { co_return Status(); }

 private:
  DeviceInfo info_;
};

}  // namespace tenure
