#include "io/large_block_device.h"

#include <algorithm>

#include "base/copy_bytes.h"
#include "base/large_array.h"
#include "io/allocation.h"
#include "io/device_support.h"

namespace tenure {

/// A place in the queue of changes.
class LargeBlockDevice::Turn {
 public:
  Turn(LargeBlockDevice& owner, Extent blocks)
      : owner_(owner), place_(owner.changing_.insert(owner.changing_.end(), blocks)) {}
  Turn(const Turn&) = delete;
  Turn& operator=(const Turn&) = delete;
  ~Turn() {
    owner_.changing_.erase(place_);
    owner_.turn_ended_.notify_all();
  }

  Task<> wait() {
    while (is_behind_another()) co_await owner_.turn_ended_.wait();
  }

 private:
  [[nodiscard]] bool is_behind_another() const {
    return std::any_of(owner_.changing_.begin(), place_,
                       [this](const Extent& earlier) { return earlier.overlaps(*place_); });
  }

  LargeBlockDevice& owner_;
  std::list<Extent>::iterator place_;
};

LargeBlockDevice::LargeBlockDevice(Loop& loop, std::unique_ptr<Device> device)
    : device_(std::move(device)),
      block_(device_->info().sector_size),
      info_(device_->info()),
      turn_ended_(loop) {
  info_.sector_size = 4_KiB;
}

Extent LargeBlockDevice::around(Extent extent) const {
  const Offset first{extent.offset.value / block_.count * block_.count};
  const Offset end{(extent.end().value + block_.count - 1) / block_.count * block_.count};
  return {first, end - first};
}

Extent LargeBlockDevice::inside(Extent extent) const {
  const Offset first = std::min(around({extent.offset, 0_B}).end(), extent.end());
  const Offset end = std::max(around({extent.end(), 0_B}).offset, first);
  return {first, end - first};
}

Task<Status> LargeBlockDevice::read(Offset offset, std::span<std::byte> data) {
  const Extent extent{offset, {data.size()}};
  const Extent blocks = around(extent);
  if (blocks == extent) co_return co_await device_->read(offset, data);
  AlignedBuffer buffer(blocks.length.count);
  TENURE_CO_TRY(device_->read(blocks.offset, buffer.span()));
  copy_bytes(buffer.span().subspan((offset - blocks.offset).count, data.size()), data);
  co_return Status();
}

Task<Status> LargeBlockDevice::read_edges(Extent extent, Extent blocks, std::span<std::byte> data) {
  const bool open_start = extent.offset != blocks.offset;
  if (open_start) TENURE_CO_TRY(device_->read(blocks.offset, data.first(block_.count)));
  if (extent.end() == blocks.end() || (open_start && blocks.length == block_)) co_return Status();
  co_return co_await device_->read(blocks.offset + (blocks.length - block_),
                                   data.last(block_.count));
}

Task<Status> LargeBlockDevice::write(Offset offset, std::span<const std::byte> data) {
  const Extent extent{offset, {data.size()}};
  const Extent blocks = around(extent);
  Turn turn(*this, blocks);
  co_await turn.wait();
  if (blocks == extent) co_return co_await device_->write(offset, data);
  AlignedBuffer buffer(blocks.length.count);
  TENURE_CO_TRY(read_edges(extent, blocks, buffer.span()));
  copy_bytes(data, buffer.span().subspan((offset - blocks.offset).count));
  co_return co_await device_->write(blocks.offset, buffer.span());
}

Task<Status> LargeBlockDevice::discard(Extent extent) {
  const Extent blocks = inside(extent);
  if (blocks.length == 0_B) co_return Status();
  Turn turn(*this, blocks);
  co_await turn.wait();
  co_return co_await device_->discard(blocks);
}

Task<Status> LargeBlockDevice::write_zeroes(Extent extent, bool may_unmap) {
  const Extent blocks = inside(extent);
  const Extent head{extent.offset, blocks.offset - extent.offset};
  const Extent tail{blocks.end(), extent.end() - blocks.end()};
  TENURE_CO_TRY(write_zero_bytes(*this, head));
  TENURE_CO_TRY(write_zero_bytes(*this, tail));
  if (blocks.length == 0_B) co_return Status();
  Turn turn(*this, blocks);
  co_await turn.wait();
  co_return co_await device_->write_zeroes(blocks, may_unmap);
}

Task<Result<AllocationMap>> LargeBlockDevice::allocation(Extent extent) {
  const Extent blocks = around(extent);
  Result<AllocationMap> map = co_await device_->allocation(blocks);
  if (!map.ok()) co_return map;
  co_return slice_of(*map, extent.offset - blocks.offset, extent.length);
}

Result<Bytes> LargeBlockDevice::remeasure() {
  Result<Bytes> size = device_->remeasure();
  info_.size = device_->info().size;
  return size;
}

}  // namespace tenure
