#pragma once

#include <memory>
#include <string>
#include <vector>

#include "io/device.h"
#include "io/open_device.h"
#include "io/rbd/plugin_api.h"

namespace tenure {

class RbdSession;

/// A Ceph image, through librbd's asynchronous calls. librbd sends requests again after any
/// failure in the cluster, and cannot take one back: they wait for as long as the cluster does.
class RbdDevice final : public Device {
 public:
  /// Blocks while it connects and takes the lock. Throws Failure.
  RbdDevice(EventLoop& loop, const std::string& location, const OpenOptions& options);
  /// Blocks while it gives the image back, but not after hang_up().
  ~RbdDevice() override;

  [[nodiscard]] const DeviceInfo& info() const override { return info_; }
  Task<Status> read(Offset offset, std::span<std::byte> data) override;
  Task<Status> write(Offset offset, std::span<const std::byte> data) override;
  Task<Status> flush() override;
  Task<Status> discard(Extent extent) override;
  Task<Status> write_zeroes(Extent extent, bool may_unmap) override;
  Task<Result<std::vector<Allocation>>> allocation(Extent extent) override;
  Result<Bytes> remeasure() override;
  /// It can end no request. Custody::wait_until_closed() then waits in place of the destructor.
  void hang_up() override { is_hung_up_ = true; }

 private:
  Task<Status> perform(const char* verb, TenureRbdKind kind, Extent extent, std::byte* data);

  EventLoop& loop_;
  std::shared_ptr<RbdSession> session_;
  DeviceInfo info_;
  bool is_hung_up_ = false;
};

}  // namespace tenure
