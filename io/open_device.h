#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <string>
#include <string_view>

#include "io/device.h"
#include "io/event_loop.h"

namespace tenure {

enum class DeviceAccess : uint8_t {
  kExclusive,  ///< Reading and writing. Refused if the device is mounted or Tenure has it open.
  kReadOnly,   ///< Refused if the device is mounted or Tenure has it open for writing.
  kShared,     ///< Reading and writing, with no check: for a client of a served block device.
};

struct OpenOptions {
  DeviceAccess access = DeviceAccess::kExclusive;
  /// Bypass the page cache. Where O_DIRECT is refused, I/O is buffered and a line says so.
  bool direct = true;
  /// A discard leaves a regular file all its space, so that a full filesystem cannot fail a write.
  bool keep_space = false;
  /// Takes a device with blocks over 4 KiB, where a smaller write also rewrites the rest of its
  /// block. A cache must not: a crash could then tear pages that its log has committed.
  bool may_rewrite_neighbours = false;
  /// How long a device may stay in use before it is refused. The kernel holds the devices of a
  /// killed process until its last I/O has finished.
  Duration busy_wait = std::chrono::seconds(2);
  /// How long requests wait for a lost NBD server to return before they fail.
  Duration reconnect_wait = std::chrono::seconds(30);
  /// The cache that the disk is opened for, or 0. A disk with Custody refuses all others while one
  /// may hold its dirty data.
  uint64_t cache = 0;
  /// Takes such a disk all the same, and from a dead holder of its lock.
  bool force = false;
  /// May change the identity and the geometry that were found.
  std::function<void(DeviceInfo&)> adjust = [](DeviceInfo& /*info*/) {};
};

/// Whether `location` starts with nbd://, nbd+unix:// or another scheme of that family.
bool is_nbd_uri(std::string_view location);
/// Whether it is that, or a Ceph image, and so no path.
bool is_remote(std::string_view location);

/// Opens a regular file, a block device (zoned or not), an NBD URI or a Ceph image. It blocks, so
/// call it during set-up, on the loop's thread and outside any coroutine; destroy the device there
/// too, before the loop. Throws Failure, naming the cause.
std::unique_ptr<Device> open_device(EventLoop& loop, const std::string& location,
                                    const OpenOptions& options = {});

/// Whether two paths or URIs lead to the same storage, in whole or part: through links, a loop
/// device, or a disk and its partition. False if either does not exist. Ask before opening.
bool same_device(const std::string& first, const std::string& second);

/// Creates an owner-only file of `size` bytes, or grows a shorter one, with the space reserved
/// where the filesystem can. It is durable on return. Throws Failure, and then leaves no new file.
void create_file(const std::string& path, Bytes size);

}  // namespace tenure
