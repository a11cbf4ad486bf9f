#include <vector>

#include "daemon/commands/command_line.h"
#include "daemon/commands/commands.h"

int main(int argc, char** argv) {
  std::vector<tenure::Command> commands;
  // Running a cache.
  commands.push_back(tenure::format_command());
  commands.push_back(tenure::serve_command());
  commands.push_back(tenure::status_command());
  commands.push_back(tenure::list_command());
  commands.push_back(tenure::top_command());
  commands.push_back(tenure::flush_command());
  commands.push_back(tenure::set_command());
  commands.push_back(tenure::attach_command());
  commands.push_back(tenure::grow_command());
  commands.push_back(tenure::replace_command());
  commands.push_back(tenure::detach_command());
  commands.push_back(tenure::check_command());
  commands.push_back(tenure::udev_command());

  // Studying traces.
  commands.push_back(tenure::record_command());
  commands.push_back(tenure::sim_command());
  commands.push_back(tenure::replay_command());

  // Planning retention.
  commands.push_back(tenure::plan_command());
  return tenure::run_command_line(commands, argc, argv);
}
