#pragma once

#include <atomic>
#include <memory>
#include <optional>

#include "io/cost_learner.h"
#include "io/device.h"
#include "io/disk_meter.h"
#include "io/loop.h"

namespace tenure {

/// A disk whose reads and writes are counted, in the order in which they begin. Flushes, discards
/// and zeroing count for nothing. Every request to the disk must come through one such object.
class MeteredDevice final : public Device {
 public:
  /// Without `cost`, it is learned from the requests.
  MeteredDevice(Loop& loop, Device& disk, std::optional<DiskCost> cost);

  [[nodiscard]] DiskCost cost() const override { return learner_ ? learner_->cost() : given_; }
  [[nodiscard]] Offset head() const override { return head_.load(std::memory_order_relaxed); }
  /// Forgets what it has counted and learned, and returns the work. No request may be under way.
  DiskWork restart();
  /// Its work, beside that of the same disk with no cache in front.
  [[nodiscard]] DiskUsage usage(const DiskWork& bare) const;

  [[nodiscard]] const DeviceInfo& info() const override { return disk_.info(); }
  Task<Status> read(Offset offset, std::span<std::byte> data) override;
  Task<Status> write(Offset offset, std::span<const std::byte> data) override;
  Task<Status> flush() override;
  Task<Status> discard(Extent extent) override;
  Task<Status> write_zeroes(Extent extent, bool may_unmap) override;
  Task<Result<std::vector<Allocation>>> allocation(Extent extent) override;
  [[nodiscard]] uint64_t change_stamp() const override { return disk_.change_stamp(); }
  Task<std::optional<WriteMark>> write_mark() override { return disk_.write_mark(); }

 private:
  Task<Status> transfer(Direction direction, Extent extent, Task<Status> request);
  Task<Status> occupy(Task<Status> request);

  Loop& loop_;
  Device& disk_;
  DiskCost given_;
  std::unique_ptr<CostLearner> learner_;
  DiskMeter meter_;
  std::atomic<Offset> head_{meter_.head()};
};

}  // namespace tenure
