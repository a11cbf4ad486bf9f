#pragma once

#include <list>
#include <memory>

#include "io/device.h"
#include "io/wait_queue.h"

namespace tenure {

/// Gives 4 KiB sectors to a device whose own, its *blocks*, are larger. A change to part of a block
/// reads the block and writes it back, and so changes that share a block take turns.
class LargeBlockDevice final : public Device {
 public:
  LargeBlockDevice(Loop& loop, std::unique_ptr<Device> device);

  [[nodiscard]] const DeviceInfo& info() const override { return info_; }
  Task<Status> read(Offset offset, std::span<std::byte> data) override;
  Task<Status> write(Offset offset, std::span<const std::byte> data) override;
  Task<Status> flush() override { return device_->flush(); }
  Task<Status> discard(Extent extent) override;
  Task<Status> write_zeroes(Extent extent, bool may_unmap) override;
  Task<Result<std::vector<Allocation>>> allocation(Extent extent) override;
  Result<Bytes> remeasure() override;
  void hang_up() override { device_->hang_up(); }

 private:
  class Turn;

  /// The blocks that the extent touches, and those that it covers.
  [[nodiscard]] Extent around(Extent extent) const;
  [[nodiscard]] Extent inside(Extent extent) const;
  /// Reads the first and the last of `blocks` into their places, unless `extent` covers them.
  Task<Status> read_edges(Extent extent, Extent blocks, std::span<std::byte> data);

  std::unique_ptr<Device> device_;
  Bytes block_;
  DeviceInfo info_;
  std::list<Extent> changing_;  // Oldest first.
  WaitQueue turn_ended_;
};

}  // namespace tenure
