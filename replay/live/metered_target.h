#pragma once

#include "io/metered_device.h"
#include "replay/live/target.h"

namespace tenure {

/// Gives a target its disk_usage(), if it does not meter the disk itself.
/// `target` must do its I/O through `disk`.
class MeteredTarget final : public ReplayTarget {
 public:
  MeteredTarget(ReplayTarget& target, const MeteredDevice& disk) : target_(target), disk_(disk) {}

  Task<Status> read(Offset offset, std::span<std::byte> data) override {
    bare_.add(Direction::kRead, {offset, Bytes{data.size()}}, disk_.cost());
    return target_.read(offset, data);
  }
  Task<Status> write(Offset offset, std::span<const std::byte> data) override {
    bare_.add(Direction::kWrite, {offset, Bytes{data.size()}}, disk_.cost());
    return target_.write(offset, data);
  }
  Task<Status> discard(Extent extent) override { return target_.discard(extent); }
  Task<Status> flush() override { return target_.flush(); }
  Task<Status> drain() override { return target_.drain(); }
  Task<Status> stop() override { return target_.stop(); }

  [[nodiscard]] std::optional<CacheCounts> counts() const override { return target_.counts(); }
  [[nodiscard]] std::optional<DiskUsage> disk_usage() const override {
    return disk_.usage(bare_.work());
  }

 private:
  ReplayTarget& target_;
  const MeteredDevice& disk_;
  DiskMeter bare_;
};

}  // namespace tenure
