#pragma once

#include <string>
#include <vector>

#include "base/result.h"
#include "io/file_descriptor.h"
#include "io/open_device.h"

namespace tenure {

/// Keeps other Tenure processes from storage that has no lock of its own. Each name that the
/// storage is known by is held as an abstract Unix socket, which needs no folder that all agree on
/// and ends with its process. It reaches as far as the network namespace.
class OwnerLock {
 public:
  /// For a regular file or a block device, which an NBD server may be exporting to another Tenure.
  /// Fails with EBUSY.
  Status take_for_local(const std::string& path, DeviceAccess access);
  /// For an export, by its server's address however the URI spells it; and by the file or device
  /// behind it, where a local server shows that. Waits as `options` say, and throws Failure.
  void take_for_export(const std::string& uri, int socket, Bytes size, const OpenOptions& options);

  /// For any other name. False if a process has it.
  [[nodiscard]] bool take_name(const std::string& name) {
    return take({name}, DeviceAccess::kExclusive);
  }
  [[nodiscard]] static bool is_taken(const std::string& name) {
    return !OwnerLock().take({name}, DeviceAccess::kReadOnly);
  }

 private:
  bool take(const std::vector<std::string>& names, DeviceAccess access);

  std::vector<FileDescriptor> sockets_;
};

}  // namespace tenure
