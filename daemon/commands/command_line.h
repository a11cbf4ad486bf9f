#pragma once

#include <functional>
#include <map>
#include <optional>
#include <span>
#include <string>
#include <type_traits>
#include <vector>

#include "base/result.h"

namespace tenure {

/// One argument of a command. The name "--json" with no `value` is a switch, "--cache" with the
/// value "PATH" takes one, and "TRACE" is positional.
struct Flag {
  std::string name;
  std::string value;  ///< What --help calls the value.
  std::string help;
  bool required = false;
  bool repeatable = false;
};

inline Flag json_flag() { return {"--json", "", "Print the result as JSON"}; }

/// What the user gave, by Flag::name. Asking for a name that was not declared ends the process.
class Arguments {
 public:
  using Values = std::map<std::string, std::vector<std::string>>;

  /// Holds every declared name. A switch that was given has one value.
  explicit Arguments(Values values) : values_(std::move(values)) {}

  [[nodiscard]] const std::vector<std::string>& all(const std::string& name) const;
  [[nodiscard]] bool has(const std::string& name) const { return !all(name).empty(); }
  [[nodiscard]] std::optional<std::string> find(const std::string& name) const;
  /// Throws UsageError if it was not given.
  [[nodiscard]] const std::string& text(const std::string& name) const;

  /// The value through a parser of config/values.h, whose error then names the flag:
  /// `arguments.parsed("--dram", parse_size).value_or(0_B)`.
  template <typename Parser, typename T = std::invoke_result_t<Parser, const std::string&>>
  [[nodiscard]] std::optional<T> parsed(const std::string& name, Parser parser) const {
    if (!has(name)) return std::nullopt;
    try {
      return parser(text(name));
    } catch (const UsageError& error) {
      throw UsageError(name + ": " + error.what());
    }
  }

 private:
  Values values_;
};

inline constexpr int kExitSuccess = 0;
inline constexpr int kExitFailure = 1;
inline constexpr int kExitUsage = 2;

struct Command {
  std::string name;
  std::string summary;  ///< One line.
  std::vector<Flag> flags;
  std::string footer;  ///< Notes and examples, at the end of --help.
  /// Returns the exit status. Failure and UsageError are printed, and give 1 and 2.
  std::function<int(const Arguments&)> run;
  /// Run in its place when the next word names one.
  std::vector<Command> subcommands;
};

/// Runs the command that the arguments name, and returns the exit status.
int run_command_line(std::span<const Command> commands, int argc, const char* const* argv);

}  // namespace tenure
