#include <filesystem>

#include "config/values.h"
#include "daemon/commands/commands.h"
#include "daemon/commands/progress_line.h"
#include "daemon/commands/readable.h"
#include "daemon/commands/running_caches.h"
#include "daemon/commands/settings_flags.h"
#include "daemon/commands/trace_flags.h"
#include "daemon/control/protocol.h"
#include "io/open_device.h"

namespace tenure {
namespace {

std::string full_ssd_path(const std::string& path) {
  if (path.empty()) throw UsageError("the path is empty");
  return is_remote(path) ? path : std::filesystem::absolute(path).string();
}

std::string replace_and_describe(const Arguments& arguments) {
  const Settings settings = read_settings(arguments, {"control"});
  const ControlRequest request{
      .kind = ControlRequest::Kind::kReplace,
      .detach = {.force = arguments.has("--force")},
      .device = arguments.parsed("--cache", full_ssd_path),
      .old = arguments.parsed("--old", full_ssd_path),
      .format = {.size = arguments.parsed("--size", parse_size),
                 .container_size = arguments.parsed("--container-size", parse_size),
                 .shards = arguments.parsed("--shards", parse_shards)}};
  ProgressLine progress;
  return ask_daemon(control_socket(settings), request, progress.callback());
}

int run_replace(const Arguments& arguments) {
  print_document(DocumentKind::kReplace, replace_and_describe(arguments), arguments.has("--json"));
  return kExitSuccess;
}

}  // namespace

Command replace_command() {
  return {
      "replace", "Move a running cache to another SSD",
      settings_flags(
          {"control"},
          {{"--cache", "PATH", "The new SSD, partition or file, which is formatted", true},
           {"--old", "PATH",
            "Which of several SSDs it replaces (default: the one that has failed)"},
           {"--size", "SIZE", "How much of it to use (default: all); creates or grows a file"},
           {"--container-size", "SIZE", "As for 'tenure format'"},
           {"--shards", "N", "As for 'tenure format', if it replaces the only SSD"},
           {"--force", "", "Erase a filesystem, a partition table or another cache on it"},
           json_flag()}),
      "Clients stay connected. Dirty data is written out first, and the new SSD starts cold. In a\n"
      "mirror it is rebuilt from the other SSD instead. If this command is interrupted, the "
      "daemon\n"
      "goes on with the replacement.\n\n"
      "Examples:\n"
      "  tenure replace --control /run/tenure.sock --cache /dev/nvme1n1\n"
      "  tenure replace --control /run/tenure.sock --old /dev/nvme0n1 --cache /dev/nvme2n1",
      run_replace};
}

}  // namespace tenure
