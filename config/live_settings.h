#pragma once

#include <array>
#include <string>
#include <string_view>
#include <vector>

#include "config/settings.h"

// The settings that can change while the daemon runs, as text. A key is "mode", "write-budget", or
// a volume's name, a dot and one of kVolumeKeys.

namespace tenure {

inline constexpr std::array<std::string_view, 4> kVolumeKeys = {"mode", "read-only", "min-share",
                                                                "max-share"};

/// Empty for a key of the whole cache.
std::string volume_of_key(const std::string& key);
/// Throws UsageError.
void set_live_value(Settings& settings, const std::string& key, const std::string& text);
/// Equal values give equal texts. A volume that has no mode of its own has "default".
std::string live_value(const Settings& settings, const std::string& key);

/// Throws UsageError for the settings of a volume that is not there, or for impossible shares.
void check_volume_settings(const Settings& settings);

/// Lines of a configuration file that give these settings' values.
std::string config_line(const Settings& settings, const std::string& key);
std::string backing_config_line(const Settings& settings);
std::string cache_config_line(const Settings& settings);
/// TOML takes a volume's config_line() beside neither its table nor a list. This sentence says what
/// to write there.
std::string other_config_forms(const Settings& settings, const std::string& key);

}  // namespace tenure
