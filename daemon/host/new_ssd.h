#pragma once

#include <memory>
#include <optional>
#include <string>

#include "ftl/format/superblock.h"
#include "io/event_loop.h"

// What `format` and `replace` check before they erase a device.

namespace tenure {

struct SsdOrders {
  std::optional<Bytes> size;  ///< A file is created or grown to this.
  bool force = false;
  std::string state_dir;
};

/// An SSD that has been checked, and not yet changed.
struct Candidate {
  std::string path;
  std::unique_ptr<Device> device;  ///< Null for a file that has yet to be made.
  bool grows = false;
  DeviceInfo info;  ///< As it will be.
};

/// Throws Failure if the device is in use or holds something. Not for use inside a coroutine.
Candidate examine_candidate(EventLoop& loop, const std::string& path, const SsdOrders& orders);

CacheId random_cache_id();

}  // namespace tenure
