#include "config/live_settings.h"

#include <fmt/format.h>

#include <algorithm>
#include <filesystem>

#include "base/rbd_location.h"
#include "base/result.h"
#include "config/values.h"

namespace tenure {
namespace {

enum class VolumeKey : uint8_t { kMode, kReadOnly, kMinShare, kMaxShare };

VolumeKey volume_key_of(const std::string& key) {
  return static_cast<VolumeKey>(
      parse_choice(key.substr(key.rfind('.') + 1), kVolumeKeys, "setting of a volume"));
}

std::string as_toml_string(const std::string& text) {
  std::string result = "\"";
  for (const char letter : text) {
    if (letter == '"' || letter == '\\') result += '\\';
    result += letter;
  }
  return result + '"';
}

std::string toml_table_of(const std::string& volume) {
  return "volume." + (volume.find('.') == std::string::npos ? volume : as_toml_string(volume));
}

/// Within the key's own table.
std::string toml_assignment(const Settings& settings, const std::string& key) {
  const std::string value = live_value(settings, key);
  return fmt::format("{} = {}", key.substr(key.rfind('.') + 1),
                     value == "true" || value == "false" ? value : as_toml_string(value));
}

/// In a file, a relative path would start at the file's folder.
std::string full_location(const std::string& location) {
  if (location.find("://") != std::string::npos || is_rbd_location(location)) return location;
  return std::filesystem::absolute(location);
}

}  // namespace

std::string volume_of_key(const std::string& key) {
  const size_t dot = key.rfind('.');
  return dot == std::string::npos ? "" : key.substr(0, dot);
}

void set_live_value(Settings& settings, const std::string& key, const std::string& text) {
  const std::string volume = volume_of_key(key);
  if (volume.empty()) {
    if (key != "mode" && key != "write-budget")
      throw UsageError(fmt::format("unknown setting '{}'", key));
    return apply_setting(settings, key, text);
  }
  VolumeOptions options = settings.options_of(volume);
  switch (volume_key_of(key)) {
    case VolumeKey::kMode:
      options.mode.reset();
      if (normalized(text) != "default") options.mode = parse_mode(text);
      break;
    case VolumeKey::kReadOnly:
      options.read_only = parse_boolean(text);
      break;
    case VolumeKey::kMinShare:
      options.min_share = parse_share(text);
      break;
    case VolumeKey::kMaxShare:
      options.max_share = parse_share(text);
      if (options.max_share <= 0)
        throw UsageError(
            "max-share must be more than 0; to cache nothing, use the mode pass-through");
      break;
  }
  settings.volumes[volume] = options;
}

std::string live_value(const Settings& settings, const std::string& key) {
  const std::string volume = volume_of_key(key);
  if (volume.empty())
    return key == "mode" ? std::string(mode_name(settings.mode)) : format_budget(settings.budget);
  const VolumeOptions options = settings.options_of(volume);
  switch (volume_key_of(key)) {
    case VolumeKey::kMode:
      return options.mode ? std::string(mode_name(*options.mode)) : "default";
    case VolumeKey::kReadOnly:
      return options.read_only ? "true" : "false";
    case VolumeKey::kMinShare:
      return fmt::format("{:g}%", 100 * options.min_share);
    case VolumeKey::kMaxShare:
      break;
  }
  return fmt::format("{:g}%", 100 * options.max_share);
}

void check_volume_settings(const Settings& settings) {
  double reserved = 0;
  for (const auto& [name, options] : settings.volumes) {
    if (std::ranges::count(settings.backings, name, &BackingSetting::name) == 0) {
      throw UsageError(
          fmt::format("there are settings for a volume '{}', and no backing disk of that name; "
                      "correct or remove them",
                      name));
    }
    if (options.min_share > options.max_share)
      throw UsageError(fmt::format("the min-share of '{}' is above its max-share; lower it", name));
    reserved += options.min_share;
  }
  if (reserved > VolumeOptions::kMostReserved + 1e-9) {
    throw UsageError(
        fmt::format("the volumes' min-share values add up to {:g}%; keep them within {:g}%",
                    100 * reserved, 100 * VolumeOptions::kMostReserved));
  }
}

std::string config_line(const Settings& settings, const std::string& key) {
  const std::string volume = volume_of_key(key);
  const std::string assignment = toml_assignment(settings, key);
  return volume.empty() ? assignment : toml_table_of(volume) + "." + assignment;
}

std::string other_config_forms(const Settings& settings, const std::string& key) {
  return fmt::format(
      "But if the file has a table [{}], put {} into that; and if it has a list volume = [...], "
      "put {} into that.",
      toml_table_of(volume_of_key(key)), toml_assignment(settings, key),
      as_toml_string(key + "=" + live_value(settings, key)));
}

std::string backing_config_line(const Settings& settings) {
  std::vector<std::string> values;
  for (const BackingSetting& backing : settings.backings)
    values.push_back(as_toml_string(backing.name + "=" + full_location(backing.location)));
  return fmt::format("backing = [{}]", fmt::join(values, ", "));
}

std::string cache_config_line(const Settings& settings) {
  std::vector<std::string> values;
  for (const std::string& path : settings.caches)
    values.push_back(as_toml_string(full_location(path)));
  return fmt::format("cache = [{}]", fmt::join(values, ", "));
}

}  // namespace tenure
