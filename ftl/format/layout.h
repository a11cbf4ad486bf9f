#pragma once

#include <cstdint>
#include <optional>

#include "base/result.h"
#include "base/units.h"
#include "io/device.h"
#include "policies/policy.h"

namespace tenure {

inline constexpr Bytes kDefaultContainerSize = 2_MiB;

/// Where things lie on a cache device: one container for the superblock, then the containers of
/// the metadata log, then the data containers.
struct Layout {
  Bytes container_size;    ///< Writable bytes of each container.
  Bytes container_stride;  ///< Distance between containers: larger only on zoned devices.
  uint32_t log_containers = 0;
  uint32_t data_containers = 0;

  /// The largest layout within `size` bytes of the device (default: all of it). A zoned device
  /// sets the container size itself. The error for too small a cache names the minimum.
  static Result<Layout> fit(const DeviceInfo& device, std::optional<Bytes> size,
                            std::optional<Bytes> container_size);
  /// The layout whose data containers hold `data_size`, rounded down to whole containers.
  static Result<Layout> for_data(Bytes data_size, Bytes container_size);

  /// For a slice that is not there.
  static Layout smallest() { return for_data(128_KiB, 32_KiB).or_throw(); }

  [[nodiscard]] uint32_t slots_per_container() const {
    return static_cast<uint32_t>(container_size.count / kBlockSize);
  }
  [[nodiscard]] uint64_t slots() const { return uint64_t{data_containers} * slots_per_container(); }
  [[nodiscard]] Bytes data_size() const { return container_size * data_containers; }
  [[nodiscard]] Bytes device_size() const {
    return container_stride * (uint64_t{1} + log_containers + data_containers);
  }
  [[nodiscard]] uint64_t log_pages() const {
    return uint64_t{log_containers} * slots_per_container();
  }
  /// Log pages within which one checkpoint completes.
  [[nodiscard]] uint64_t checkpoint_period() const;

  /// Log pages are numbered for ever and wrap around the log's containers.
  [[nodiscard]] Offset page_offset(uint64_t page) const;
  [[nodiscard]] Offset container_offset(ContainerId container) const;
  [[nodiscard]] Offset slot_offset(Slot slot) const;

  /// Whether the figures are ones that fit() could have produced.
  [[nodiscard]] bool plausible() const;
  bool operator==(const Layout&) const = default;
};

}  // namespace tenure
