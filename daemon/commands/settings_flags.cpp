#include "daemon/commands/settings_flags.h"

#include <fmt/core.h>

#include <algorithm>

#include "config/config_file.h"
#include "policies/registry.h"

namespace tenure {
namespace {

const SettingSpec& spec_with_key(std::string_view key) {
  const auto found = std::ranges::find(setting_specs(), key, &SettingSpec::key);
  TENURE_CHECK(found != setting_specs().end());
  return *found;
}

}  // namespace

std::vector<Flag> settings_flags(const std::vector<std::string_view>& keys,
                                 std::vector<Flag> others) {
  std::vector<Flag> flags = {{"--config", "FILE", "A TOML file of settings, which flags override"}};
  for (const std::string_view key : keys) {
    const SettingSpec& spec = spec_with_key(key);
    flags.push_back({fmt::format("--{}", key), std::string(spec.value), std::string(spec.help),
                     false, spec.repeatable()});
  }
  std::ranges::move(others, std::back_inserter(flags));
  return flags;
}

Settings read_settings(const Arguments& arguments, const std::vector<std::string_view>& keys) {
  Settings settings;
  if (const auto path = arguments.find("--config"))
    settings = load_config(*path, policy_parameter_names());
  for (const std::string_view key : keys) {
    apply_flag(settings, spec_with_key(key), arguments.all(fmt::format("--{}", key)));
  }
  return settings;
}

void require_setting(bool given, std::string_view key) {
  if (!given)
    throw UsageError(fmt::format("--{0} is required, or the key '{0}' in a --config file", key));
}

}  // namespace tenure
