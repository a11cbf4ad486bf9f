#include "io/metered_device.h"

#include <utility>

namespace tenure {

MeteredDevice::MeteredDevice(Loop& loop, Device& disk, std::optional<DiskCost> cost)
    : loop_(loop),
      disk_(disk),
      given_(cost.value_or(DiskCost())),
      learner_(cost ? nullptr : std::make_unique<CostLearner>()) {}

DiskUsage MeteredDevice::usage(const DiskWork& bare) const {
  DiskCostSource source = DiskCostSource::kGiven;
  if (learner_)
    source = learner_->is_learned() ? DiskCostSource::kLearned : DiskCostSource::kAssumed;
  return {meter_.work(), bare, cost(), source};
}

DiskWork MeteredDevice::restart() {
  if (learner_) learner_ = std::make_unique<CostLearner>();
  return std::exchange(meter_, {}).work();
}

Task<Status> MeteredDevice::read(Offset offset, std::span<std::byte> data) {
  return transfer(Direction::kRead, {offset, Bytes{data.size()}}, disk_.read(offset, data));
}

Task<Status> MeteredDevice::write(Offset offset, std::span<const std::byte> data) {
  return transfer(Direction::kWrite, {offset, Bytes{data.size()}}, disk_.write(offset, data));
}

Task<Status> MeteredDevice::flush() { return occupy(disk_.flush()); }

Task<Status> MeteredDevice::discard(Extent extent) { return occupy(disk_.discard(extent)); }

Task<Status> MeteredDevice::write_zeroes(Extent extent, bool may_unmap) {
  return occupy(disk_.write_zeroes(extent, may_unmap));
}

Task<Result<std::vector<Allocation>>> MeteredDevice::allocation(Extent extent) {
  if (!learner_) co_return co_await disk_.allocation(extent);
  const CostLearner::Ticket ticket = learner_->begin_other(loop_.now());
  Result<std::vector<Allocation>> map = co_await disk_.allocation(extent);
  learner_->end(loop_.now(), ticket, map.ok());
  co_return map;
}

Task<Status> MeteredDevice::transfer(Direction direction, Extent extent, Task<Status> request) {
  meter_.add(direction, extent, cost());
  head_.store(meter_.head(), std::memory_order_relaxed);
  if (!learner_) co_return co_await std::move(request);
  const CostLearner::Ticket ticket = learner_->begin(loop_.now(), direction, extent);
  Status status = co_await std::move(request);
  learner_->end(loop_.now(), ticket, status.ok());
  co_return status;
}

Task<Status> MeteredDevice::occupy(Task<Status> request) {
  if (!learner_) co_return co_await std::move(request);
  const CostLearner::Ticket ticket = learner_->begin_other(loop_.now());
  Status status = co_await std::move(request);
  learner_->end(loop_.now(), ticket, status.ok());
  co_return status;
}

}  // namespace tenure
