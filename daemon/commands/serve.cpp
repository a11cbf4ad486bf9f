#include <filesystem>

#include "daemon/commands/commands.h"
#include "daemon/commands/settings_flags.h"
#include "daemon/daemon.h"
#include "daemon/host/known_disks.h"

namespace tenure {
namespace {

std::vector<std::string_view> every_setting_key() {
  std::vector<std::string_view> keys;
  for (const SettingSpec& spec : setting_specs()) keys.push_back(spec.key);
  return keys;
}

Settings serve_settings(const Arguments& arguments) {
  Settings settings = read_settings(arguments, every_setting_key());
  require_setting(!settings.caches.empty(), "cache");
  require_setting(!settings.backings.empty(), "backing");
  check_volume_names(settings);
  return settings;
}

int run_serve(const Arguments& arguments) {
  const Settings settings = serve_settings(arguments);
  set_log_level(settings.log_level);
  const auto read_again = [&] {
    // A pipe can be read only once.
    std::error_code none;
    const bool has_file =
        std::filesystem::is_regular_file(arguments.find("--config").value_or(""), none);
    return has_file ? serve_settings(arguments) : settings;
  };
  Daemon(settings, read_again).run();
  return kExitSuccess;
}

}  // namespace

Command serve_command() {
  return {"serve", "Serve disks through the cache, over NBD or as block devices",
          settings_flags(every_setting_key()),
          "Each flag is also a key of the --config file. SIGTERM and SIGINT stop it cleanly, and\n"
          "leave dirty data on the cache.\n\n"
          "Example:\n"
          "  tenure serve --cache /dev/nvme0n1 --backing data=/dev/sdb \\\n"
          "    --nbd unix:/run/tenure.nbd --control /run/tenure.sock",
          run_serve};
}

}  // namespace tenure
