#pragma once

#include <map>
#include <string>
#include <vector>

#include "daemon/commands/command_line.h"

// A volume's own settings, as flags of `attach` and `set`.

namespace tenure {

/// All but --mode, after `others`.
std::vector<Flag> with_volume_flags(std::vector<Flag> others);
/// Those that were given, --mode too, by kVolumeKeys. Throws UsageError.
std::map<std::string, std::string> volume_settings_from(const Arguments& arguments);

}  // namespace tenure
