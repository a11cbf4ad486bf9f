#include "daemon/commands/command_line.h"

#include <fmt/core.h>

#include <CLI/CLI.hpp>
#include <algorithm>
#include <cstdio>
#include <new>

#include "config/values.h"

namespace tenure {
namespace {

void declare_flag(CLI::App& app, const Flag& flag) {
  const bool is_switch = flag.name.starts_with("--") && flag.value.empty();
  if (is_switch) {
    app.add_flag(flag.name)->description(flag.help)->disable_flag_override();
    return;
  }
  CLI::Option* option = app.add_option(flag.name, CLI::callback_t(), flag.help);
  option->type_name(flag.value)->required(flag.required);
  if (!flag.repeatable) return;
  option->take_all();
  if (option->get_positional()) option->expected(1, -1)->allow_extra_args();
}

void declare_commands(CLI::App& app, std::span<const Command> commands) {
  for (const Command& command : commands) {
    CLI::App* added = app.add_subcommand(command.name, command.summary);
    added->footer(command.footer);
    for (const Flag& flag : command.flags) declare_flag(*added, flag);
    declare_commands(*added, command.subcommands);
  }
}

Arguments collect_arguments(const CLI::App& app, const Command& command) {
  Arguments::Values values;
  for (const Flag& flag : command.flags) values[flag.name] = app.get_option(flag.name)->results();
  return Arguments(std::move(values));
}

/// Names the first argument that nothing took, and what it may have been meant as.
void refuse_leftovers(const CLI::App& app, const std::vector<std::string_view>& known) {
  const std::vector<std::string> leftovers = app.remaining();
  if (leftovers.empty()) return;
  const std::string& word = leftovers.front();
  const bool is_flag = word.starts_with("-");
  if (known.empty() || is_flag != known.front().starts_with("-")) {
    throw UsageError(fmt::format("unexpected argument '{}'", word));
  }
  throw UsageError(fmt::format("unknown {} '{}'; did you mean '{}'?", is_flag ? "flag" : "command",
                               word, nearest(word.substr(0, word.find('=')), known)));
}

int run_chosen(const CLI::App& app, std::span<const Command> commands) {
  std::vector<std::string_view> names;
  for (const Command& command : commands) names.emplace_back(command.name);
  refuse_leftovers(app, names);
  for (const Command& command : commands) {
    const CLI::App& chosen = *app.get_subcommand(command.name);
    if (!chosen.parsed()) continue;
    std::vector<std::string_view> flags;
    for (const Flag& flag : command.flags) {
      if (flag.name.starts_with("--")) flags.emplace_back(flag.name);
    }
    refuse_leftovers(chosen, flags);
    if (!chosen.get_subcommands().empty()) {
      if (!chosen.parse_order().empty())
        throw UsageError("put the subcommand before its arguments");
      return run_chosen(chosen, command.subcommands);
    }
    const int status = command.run(collect_arguments(chosen, command));
    if (std::fflush(stdout) != 0) Status::from_errno(errno, "cannot write the output").or_throw();
    return status;
  }
  fmt::print(stderr, "{}", app.help());
  return kExitUsage;
}

int complain(const CLI::App& app, const char* message, int status) {
  std::string name = "tenure";
  for (const CLI::App* chosen = &app; !chosen->get_subcommands().empty();) {
    chosen = chosen->get_subcommands().front();
    name += " " + chosen->get_name();
  }
  std::fflush(stdout);
  std::fprintf(stderr, "%s: %s\n", name.c_str(), message);
  if (status == kExitUsage) std::fprintf(stderr, "See '%s --help'.\n", name.c_str());
  return status;
}

}  // namespace

const std::vector<std::string>& Arguments::all(const std::string& name) const {
  const auto found = values_.find(name);
  TENURE_CHECK(found != values_.end());
  return found->second;
}

std::optional<std::string> Arguments::find(const std::string& name) const {
  if (!has(name)) return std::nullopt;
  return text(name);
}

const std::string& Arguments::text(const std::string& name) const {
  if (!has(name)) throw UsageError(name + " is required");
  return all(name).back();
}

int run_command_line(std::span<const Command> commands, int argc, const char* const* argv) {
  CLI::App app(
      "Tenure puts an SSD in front of slower disks, and writes to it only where that earns hits.",
      "tenure");
  app.set_version_flag("--version", "tenure " TENURE_VERSION);
  app.footer(
      "'tenure COMMAND --help' describes a command.\n"
      "The exit status is 0 for success, 1 for a failure and 2 for wrong usage.");
  app.require_subcommand(0, 1)->allow_extras();
  declare_commands(app, commands);
  try {
    app.parse(argc, argv);
    return run_chosen(app, commands);
  } catch (const CLI::Success& request) {
    return app.exit(request);
  } catch (const CLI::ParseError& error) {
    return complain(app, error.what(), kExitUsage);
  } catch (const UsageError& error) {
    return complain(app, error.what(), kExitUsage);
  } catch (const std::bad_alloc&) {
    return complain(app, "out of memory", kExitFailure);
  } catch (const std::exception& error) {
    return complain(app, error.what(), kExitFailure);
  }
}

}  // namespace tenure
