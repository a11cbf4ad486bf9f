#pragma once

#include <string>
#include <vector>

#include "io/file_descriptor.h"
#include "io/open_device.h"
#include "io/owner_lock.h"

namespace tenure {

/// An open regular file or block device, which others are kept from as its access mode demands.
///
/// The lock belongs to `file` itself, and every I/O in flight holds a reference to that. So the
/// claim of a killed process ends only after its last write has landed.
struct Claim {
  /// Throws Failure.
  static Claim take(const std::string& path, const OpenOptions& options);

  FileDescriptor file;
  /// The file behind a loop device, if that can be reached.
  FileDescriptor loop_file;
  /// The loop devices over a file, held so that nobody mounts them.
  std::vector<FileDescriptor> loops;
  OwnerLock owner;
};

}  // namespace tenure
