#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "config/settings.h"

namespace tenure {

inline constexpr Bytes kMaxConfigFileSize = 256_KiB;

/// Reads a TOML file whose keys are those of setting_specs(), in any letter case and with '_' or
/// '-'. Relative paths start at the file's folder. `parameter_names` are the keys that the table
/// policy-param may hold. Throws UsageError with the line for a mistake, and Failure for a file
/// that cannot be read.
Settings load_config(const std::string& path, const std::vector<std::string>& parameter_names);

/// The same, for the decoded text of the file at `path`.
Settings parse_config(std::string_view text, const std::string& path,
                      const std::vector<std::string>& parameter_names);

}  // namespace tenure
