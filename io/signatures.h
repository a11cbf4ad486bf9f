#pragma once

#include <string>
#include <vector>

namespace tenure {

/// What libblkid recognises on a file or block device, each for use after "holds":
/// "a filesystem (ext4)", "a partition table (gpt)", "a signature (LVM2_member)". Throws Failure.
std::vector<std::string> find_signatures(const std::string& path);

/// Durably erases them all, so that nothing mounts or assembles the device by mistake. Call it
/// while the device is open exclusively, before writing to it. Throws Failure.
void wipe_signatures(const std::string& path);

}  // namespace tenure
