#pragma once

#include "daemon/commands/command_line.h"

// Each is defined in the file of its name, and listed in daemon/main.cpp.

namespace tenure {

Command format_command();
Command serve_command();
Command status_command();
Command list_command();
Command top_command();
Command flush_command();
Command set_command();
Command attach_command();
Command grow_command();
Command replace_command();
Command detach_command();
Command check_command();
Command udev_command();
Command record_command();
Command sim_command();
Command replay_command();
Command plan_command();

}  // namespace tenure
