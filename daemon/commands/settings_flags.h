#pragma once

#include <string_view>
#include <vector>

#include "config/settings.h"
#include "daemon/commands/command_line.h"

namespace tenure {

/// --config, then a flag for each of the settings with these keys, then `others`.
std::vector<Flag> settings_flags(const std::vector<std::string_view>& keys,
                                 std::vector<Flag> others = {});

/// The file that --config names, overridden by those of the settings' flags that were given.
Settings read_settings(const Arguments& arguments, const std::vector<std::string_view>& keys);

/// Throws UsageError, naming the flag and the key, unless `given`.
void require_setting(bool given, std::string_view key);

}  // namespace tenure
