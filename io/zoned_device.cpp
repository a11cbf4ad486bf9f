#include "io/zoned_device.h"

#include <fmt/core.h>
#include <linux/blkzoned.h>
#include <sys/ioctl.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <vector>

#include "io/device_support.h"

namespace tenure {
namespace {

constexpr uint32_t kZonesPerReport = 1024;

Bytes from_sectors(uint64_t sectors) { return {sectors * kSectorSize}; }

/// At least one and at most `count` zones, from the one at `first`.
Result<std::vector<blk_zone>> report_zones(int fd, const std::string& name, Offset first,
                                           uint32_t count) {
  std::vector<uint64_t> memory((sizeof(blk_zone_report) + count * sizeof(blk_zone)) /
                               sizeof(uint64_t));
  auto* const report = reinterpret_cast<blk_zone_report*>(memory.data());
  report->sector = first.value / kSectorSize;
  report->nr_zones = count;
  if (ioctl(fd, BLKREPORTZONE, report) != 0) {
    return Status::from_errno(errno, "cannot list the zones of " + name);
  }
  if (report->nr_zones == 0) return Status(EINVAL, name + " has no zone there");
  std::vector<blk_zone> zones(report->nr_zones);
  std::memcpy(zones.data(), report + 1, zones.size() * sizeof(blk_zone));
  if ((report->flags & BLK_ZONE_REP_CAPACITY) == 0) {
    for (blk_zone& zone : zones) zone.capacity = zone.len;
  }
  return zones;
}

bool is_worn(const blk_zone& zone) {
  return zone.cond == BLK_ZONE_COND_OFFLINE || zone.cond == BLK_ZONE_COND_READONLY;
}

Status worn_zone(const DeviceInfo& device, const blk_zone& zone) {
  return {kWornZone,
          fmt::format("the zone at sector {} of {} is {}", uint64_t{zone.start}, device.name,
                      zone.cond == BLK_ZONE_COND_OFFLINE ? "offline" : "read-only")};
}

uint32_t open_zone_limit(const SysfsDevice& sysfs) {
  const uint64_t open = sysfs.number("queue/max_open_zones");
  const uint64_t active = sysfs.number("queue/max_active_zones");
  return static_cast<uint32_t>(open == 0 || active == 0 ? open + active : std::min(open, active));
}

}  // namespace

void ZonedDevice::describe(int fd, const SysfsDevice& sysfs, DeviceInfo& info) {
  const Bytes size = from_sectors(sysfs.number("queue/chunk_sectors"));
  if (size == 0_B) throw Failure(info.name + " is zoned but gives no zone size");
  info.size -= info.size % size;
  ZoneGeometry geometry{.size = size, .capacity = size, .max_open = open_zone_limit(sysfs)};
  for (Offset at; at.value < info.size.count;) {
    for (const blk_zone& zone : report_zones(fd, info.name, at, kZonesPerReport).or_throw()) {
      if (at.value >= info.size.count) break;
      if (zone.type == BLK_ZONE_TYPE_CONVENTIONAL) {
        throw Failure(info.name +
                      " has conventional zones, which Tenure cannot use; map its sequential "
                      "zones alone with dm-linear");
      }
      // A zone that has gone offline may report no capacity.
      if (zone.capacity > 0 && !is_worn(zone)) {
        geometry.capacity = std::min(geometry.capacity, from_sectors(zone.capacity));
      }
      at += size;
    }
  }
  info.zones = geometry;
}

Task<Status> ZonedDevice::explain(Status failure, Offset within_zone) {
  const Offset zone{within_zone.value - within_zone.value % zone_at({}).length.count};
  auto work = [this, zone] { return report_zones(fd(), info().name, zone, 1); };
  Result<std::vector<blk_zone>> report = co_await loop().run_blocking(work);
  if (!report.ok() || !is_worn(report->front())) co_return failure;
  co_return worn_zone(info(), report->front());
}

Task<Status> ZonedDevice::read(Offset offset, std::span<std::byte> data) {
  Status status = co_await FileDevice::read(offset, data);
  if (!status.ok()) status = co_await explain(status, offset);
  co_return status;
}

// io_uring tries a write without blocking and repeats it if that fails, by when a part of it may
// have moved the write pointer. A blocking write is issued once.
Task<Status> ZonedDevice::write(Offset offset, std::span<const std::byte> data) {
  auto work = [this, offset, data] {
    const ssize_t written =
        pwrite(fd(), data.data(), data.size(), static_cast<off_t>(offset.value));
    if (written < 0) return errno;
    return static_cast<size_t>(written) == data.size() ? 0 : EIO;
  };
  const int error = co_await loop().run_blocking(work);
  if (error == 0) co_return Status();
  const Status failure = device_error(error, "write", *this, {offset, {data.size()}});
  co_return co_await explain(failure, offset);
}

Task<Status> ZonedDevice::discard(Extent /*extent*/) { co_return Status(); }

Task<Status> ZonedDevice::write_zeroes(Extent extent, bool /*may_unmap*/) {
  return write_zero_bytes(*this, extent);
}

Task<Status> ZonedDevice::reset_zone(Offset zone) { return manage(BLKRESETZONE, "reset", zone); }

Task<Status> ZonedDevice::finish_zone(Offset zone) { return manage(BLKFINISHZONE, "finish", zone); }

Extent ZonedDevice::zone_at(Offset start) const {
  return {.offset = start, .length = info().zones.value_or(ZoneGeometry{}).size};
}

Task<Status> ZonedDevice::manage(uint64_t request, const char* verb, Offset zone) {
  const Extent extent = zone_at(zone);
  auto work = [this, request, extent] {
    blk_zone_range range{.sector = extent.offset.value / kSectorSize,
                         .nr_sectors = extent.length.count / kSectorSize};
    return ioctl(fd(), request, &range) == 0 ? 0 : errno;
  };
  const int error = co_await loop().run_blocking(work);
  if (error == 0) co_return Status();
  const Status failure = device_error(error, verb, *this, extent);
  co_return co_await explain(failure, zone);
}

Task<Status> ZonedDevice::check_zone(Offset zone) {
  auto work = [this, zone] { return report_zones(fd(), info().name, zone, 1); };
  Result<std::vector<blk_zone>> report = co_await loop().run_blocking(work);
  if (report.ok() && is_worn(report->front())) co_return worn_zone(info(), report->front());
  co_return report.status();
}

Task<Result<Bytes>> ZonedDevice::zone_fill(Offset zone) {
  auto work = [this, zone] { return report_zones(fd(), info().name, zone, 1); };
  Result<std::vector<blk_zone>> report = co_await loop().run_blocking(work);
  if (!report.ok()) co_return report.status();
  const blk_zone& state = report->front();
  if (state.cond == BLK_ZONE_COND_OFFLINE) co_return worn_zone(info(), state);
  const Bytes capacity = info().zones.value_or(ZoneGeometry{}).capacity;
  if (state.cond == BLK_ZONE_COND_FULL || state.cond == BLK_ZONE_COND_READONLY) co_return capacity;
  co_return std::min(capacity, from_sectors(state.wp - state.start));
}

}  // namespace tenure
