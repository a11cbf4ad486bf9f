#include "daemon/commands/volume_flags.h"

#include "config/live_settings.h"

namespace tenure {

std::vector<Flag> with_volume_flags(std::vector<Flag> others) {
  others.insert(
      others.end(),
      {{"--read-only", "true|false", "Refuse the volume's writes"},
       {"--min-share", "SHARE", "Evict nothing of the volume while it has no more of the cache"},
       {"--max-share", "SHARE", "Keep the volume within this share of the cache"},
       json_flag()});
  return others;
}

std::map<std::string, std::string> volume_settings_from(const Arguments& arguments) {
  std::map<std::string, std::string> given;
  for (const std::string_view each : kVolumeKeys) {
    const std::string key(each);
    const auto check = [&](const std::string& text) {
      Settings trial;
      set_live_value(trial, "volume." + key, text);
      return text;
    };
    if (const auto text = arguments.parsed("--" + key, check)) given[key] = *text;
  }
  return given;
}

}  // namespace tenure
