#include "ftl/format/layout.h"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>
#include <limits>

#include "base/text.h"

namespace tenure {
namespace {

constexpr Bytes kMinContainerSize = 32_KiB;
constexpr Bytes kMaxContainerSize = 8_GiB;
constexpr Bytes kMaxContainerStride = 16_GiB;
constexpr uint32_t kMinDataContainers = 4;
constexpr uint64_t kMaxSlots = std::numeric_limits<uint32_t>::max() - 1;
constexpr uint32_t kMinOpenZones = 3;

Status check_container_size(Bytes size) {
  if (size >= kMinContainerSize && size <= kMaxContainerSize && size.count % kBlockSize == 0) {
    return {};
  }
  return {EINVAL,
          fmt::format("a container of {} will not do: use a multiple of 4 KiB from {} to {}",
                      format_bytes(size), format_bytes(kMinContainerSize),
                      format_bytes(kMaxContainerSize))};
}

// The log holds two checkpoint periods, the bursts that can come on top of them, and the
// container that is being erased.
Layout with_log(Bytes container_size, Bytes stride, uint64_t data_containers) {
  Layout layout{.container_size = container_size,
                .container_stride = stride,
                .data_containers = static_cast<uint32_t>(data_containers)};
  const uint64_t bursts = std::min<uint64_t>(512, 112 + layout.slots() / 64);
  const uint64_t pages = 2 * layout.checkpoint_period() + bursts;
  const uint64_t per_container = layout.slots_per_container();
  layout.log_containers = static_cast<uint32_t>((pages + per_container - 1) / per_container + 1);
  return layout;
}

Status too_large(Bytes size) {
  return {EFBIG, fmt::format("a cache of {} is too large: the limit is 16 TiB; give a smaller size",
                             format_bytes(size))};
}

Status too_small(Bytes size, Bytes minimum, Bytes container_size) {
  return {ENOSPC,
          fmt::format("a cache of {} is too small: with {} containers the minimum is {}",
                      format_bytes(size), format_bytes(container_size), format_bytes(minimum))};
}

Status check_zones(const DeviceInfo& device, const ZoneGeometry& zones,
                   std::optional<Bytes> container_size) {
  if (container_size && *container_size != zones.capacity) {
    return {EINVAL, fmt::format("{} is zoned, so its containers are its zones of {}: leave the "
                                "container size out",
                                device.name, format_bytes(zones.capacity))};
  }
  if (zones.max_open != 0 && zones.max_open < kMinOpenZones) {
    return {EINVAL, fmt::format("{} keeps only {} zones open, and a cache needs {}", device.name,
                                zones.max_open, kMinOpenZones)};
  }
  return {};
}

}  // namespace

Result<Layout> Layout::fit(const DeviceInfo& device, std::optional<Bytes> size,
                           std::optional<Bytes> container_size) {
  Bytes capacity = container_size.value_or(kDefaultContainerSize);
  Bytes stride = capacity;
  if (device.zones) {
    if (Status status = check_zones(device, *device.zones, container_size); !status.ok()) {
      return status;
    }
    capacity = device.zones->capacity;
    stride = device.zones->size;
  }
  if (Status status = check_container_size(capacity); !status.ok()) return status;

  const Bytes room = size.value_or(device.size);
  if (room > device.size) {
    return Status(ENOSPC, fmt::format("{} has only {}: give a size no larger than that",
                                      device.name, format_bytes(device.size)));
  }
  const Bytes minimum = with_log(capacity, stride, kMinDataContainers).device_size();
  if (room < minimum) return too_small(room, minimum, capacity);
  if ((capacity * (room / stride)).count / kBlockSize > kMaxSlots + 2) return too_large(room);

  uint64_t fits = kMinDataContainers;
  uint64_t too_many = room / stride;
  while (too_many - fits > 1) {
    const uint64_t middle = (fits + too_many) / 2;
    (with_log(capacity, stride, middle).device_size() <= room ? fits : too_many) = middle;
  }
  return with_log(capacity, stride, fits);
}

Result<Layout> Layout::for_data(Bytes data_size, Bytes container_size) {
  if (Status status = check_container_size(container_size); !status.ok()) return status;
  if (data_size / container_size < kMinDataContainers) {
    return too_small(data_size, container_size * kMinDataContainers, container_size);
  }
  if (data_size.count / kBlockSize > kMaxSlots) return too_large(data_size);
  return with_log(container_size, container_size, data_size / container_size);
}

// A checkpoint of a full cache takes 0.36% of it. Twice that leaves as much again for summaries,
// and keeps the two periods that recovery may read near 1.4%.
uint64_t Layout::checkpoint_period() const { return std::max<uint64_t>(16, slots() / 144); }

Offset Layout::page_offset(uint64_t page) const {
  const uint64_t position = page % log_pages();
  return Offset{} + container_stride * (1 + position / slots_per_container()) +
         blocks_to_bytes(position % slots_per_container());
}

Offset Layout::container_offset(ContainerId container) const {
  return Offset{} + container_stride * (uint64_t{1} + log_containers + raw(container));
}

Offset Layout::slot_offset(Slot slot) const {
  return container_offset(ContainerId{raw(slot) / slots_per_container()}) +
         blocks_to_bytes(raw(slot) % slots_per_container());
}

bool Layout::plausible() const {
  return check_container_size(container_size).ok() && container_stride >= container_size &&
         container_stride <= kMaxContainerStride && container_stride.count % kBlockSize == 0 &&
         data_containers >= kMinDataContainers && slots() <= kMaxSlots &&
         *this == with_log(container_size, container_stride, data_containers);
}

}  // namespace tenure
