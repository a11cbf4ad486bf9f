#pragma once

#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "base/disk_cost.h"
#include "base/result.h"
#include "base/units.h"
#include "io/task.h"

namespace tenure {

class Custody;

struct ZoneGeometry {
  Bytes size;             ///< Distance between zone starts.
  Bytes capacity;         ///< Writable part of each zone.
  uint32_t max_open = 0;  ///< The lower of the open and active limits; 0 for none.
};

/// What a disk's clients are told about it.
struct Geometry {
  Bytes sector{kSectorSize};     ///< 512 or 4096. It need not be the device's own.
  Bytes minimum_io{kBlockSize};  ///< A RAID array's chunk.
  Bytes optimal_io{kBlockSize};  ///< Its stripe.
  Bytes physical_sector{kBlockSize};
  /// Whether `sector` also holds for a volume that its cache has served with another.
  bool overrides_cache = false;
};

struct DeviceInfo {
  std::string name;      ///< The path or URI, for messages.
  std::string identity;  ///< Stays the same when the path changes. At most 512 bytes.
  Bytes size;
  Bytes sector_size{kSectorSize};  ///< 512 or 4096.
  std::optional<ZoneGeometry> zones;
  bool rotational = false;
  uint8_t write_streams = 0;  ///< Placements that the kernel and the drive offer (FDP).
  /// False for a device that only counts. Its users may skip copies and checksums of blocks.
  bool holds_data = true;
  /// The identity is only an address, such as a URI or a kernel name, which another disk can take.
  bool identity_is_hint = false;
  Geometry geometry;
  /// Of a block device: `identity` as the device itself gives it, and as release 0.1 had it.
  std::string own_identity;
  std::string released_identity;
  std::string address;               ///< Where a block device is attached.
  std::shared_ptr<Custody> custody;  ///< Of a disk that has a lock against other hosts.
};

/// What the host knows of anyone's writes to a device. Only marks of one scope can be compared.
struct WriteMark {
  uint64_t scope = 0;    ///< Not 0. For a counter, which boot and which attachment it belongs to.
  uint64_t writes = 0;   ///< Changes with each write: a counter, or a file's modification time.
  uint64_t touches = 0;  ///< Changes also where `writes` was set back, and for harmless reasons.
};

/// A run of a device's bytes that are stored alike.
struct Allocation {
  Bytes length;
  bool hole = false;  ///< It takes no space.
  bool zero = false;  ///< It reads as zeroes.
};

/// The code of a request that was given up for taking too long. The kernel does not use it for I/O.
inline constexpr int kGivenUp = ETIME;

/// The kernel does not use this code for I/O either.
inline constexpr int kCopyIsOut = ENOANO;
/// The code of a request that failed because its zone is read-only or offline, which is for good.
inline constexpr int kWornZone = ENOTRECOVERABLE;

/// Whether the error is of the whole device, which is gone or silent, and not of some sectors.
bool is_unreachable(const Status& status);

/// A disk with a volatile write cache, used from one loop unless serves_any_thread(). Calls may
/// overlap and finish in any order. Offsets and lengths are multiples of the sector size, and so
/// are buffer addresses. A transfer is whole or fails; a failed write leaves each of its sectors
/// old or new.
class Device {
 public:
  Device() = default;
  Device(const Device&) = delete;
  Device& operator=(const Device&) = delete;
  virtual ~Device() = default;

  [[nodiscard]] virtual const DeviceInfo& info() const = 0;

  virtual Task<Status> read(Offset offset, std::span<std::byte> data) = 0;
  /// On a zoned device: only at a zone's write pointer, and one write per zone at a time.
  virtual Task<Status> write(Offset offset, std::span<const std::byte> data) = 0;
  /// Makes durable what had finished before the call. After a failure, those writes may be lost
  /// even if a later flush succeeds.
  virtual Task<Status> flush() = 0;
  /// A hint, which succeeds where the device cannot take it. The range may then read as anything.
  virtual Task<Status> discard(Extent extent) = 0;
  /// Always zeroes the range, by plain writes if need be.
  virtual Task<Status> write_zeroes(Extent extent, bool may_unmap) = 0;

  /// Runs that follow one another from the start of `extent`, in whole sectors: at least one, and
  /// perhaps too few to cover it. A device that cannot tell calls it all data.
  virtual Task<Result<std::vector<Allocation>>> allocation(Extent extent);

  /// A value that changes whenever anyone writes the device (a file's modification time), or 0.
  [[nodiscard]] virtual uint64_t change_stamp() const { return 0; }
  /// Nothing if the host cannot tell. Flush the device first.
  virtual Task<std::optional<WriteMark>> write_mark();

  /// Asks for the size again, and gives it. If that is larger, info() follows.
  virtual Result<Bytes> remeasure() { return info().size; }

  /// Ends the requests under way as soon as it can, with errors. The device is not used again.
  virtual void hang_up() {}
  /// Like write(), with a hint that data of one `placement` will be discarded together.
  virtual Task<Status> append(Offset offset, std::span<const std::byte> data,
                              uint8_t /*placement*/) {
    return write(offset, data);
  }
  /// Whether the threads of LoopThreads may all read and write it, each through its own loop.
  [[nodiscard]] virtual bool serves_any_thread() const { return false; }

  /// What a request costs, as far as is known.
  [[nodiscard]] virtual DiskCost cost() const { return {}; }

  /// Where the last request ended, if that is known. Any thread may ask.
  [[nodiscard]] virtual Offset head() const { return Offset{UINT64_MAX}; }

  // A mirror has several copies of its contents. They can differ by damage, and in what was not
  // flushed.
  [[nodiscard]] virtual size_t copies() const { return 1; }
  /// How often a copy has dropped out since the start.
  [[nodiscard]] virtual uint64_t copies_lost() const { return 0; }
  /// Fails with kCopyIsOut for a copy that is out of service.
  virtual Task<Status> read_copy(size_t /*copy*/, Offset offset, std::span<std::byte> data) {
    return read(offset, data);
  }

  // Zoned devices only. `zone` is the zone's start.
  virtual Task<Status> reset_zone(Offset zone);
  /// Makes a partly written zone full, so that it no longer counts against the open limit.
  virtual Task<Status> finish_zone(Offset zone);
  /// Bytes written to the zone; its capacity if it is full or read-only. Fails if it is offline.
  virtual Task<Result<Bytes>> zone_fill(Offset zone);
  /// Fails with kWornZone if the zone is read-only or offline. It changes nothing.
  virtual Task<Status> check_zone(Offset zone);
};

}  // namespace tenure
