#pragma once

#include <string>
#include <string_view>

namespace tenure {

/// Call it before replacing a file that the operator gave as `flag`. Throws Failure if that is a
/// block device, is in use, holds a cache, or is on record in `state_dir` as a cache's disk.
void refuse_storage_as_output(const std::string& path, std::string_view flag,
                              const std::string& state_dir = "");

}  // namespace tenure
