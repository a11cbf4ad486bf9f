#pragma once

#include <algorithm>
#include <string>
#include <vector>

#include "daemon/commands/command_line.h"
#include "replay/sim/case.h"
#include "replay/trace/trace.h"

// The arguments that `tenure sim`, `replay` and `plan` share.

namespace tenure {

/// The values of a flag that takes a list and may be repeated.
template <typename Parser>
auto parse_list(const Arguments& arguments, const std::string& flag, Parser parser) {
  std::vector<std::invoke_result_t<Parser, std::string_view>> values;
  for (const std::string_view list : arguments.all(flag)) {
    for (size_t start = 0; start <= list.size();) {
      const size_t end = std::min(list.find(',', start), list.size());
      try {
        values.push_back(parser(list.substr(start, end - start)));
      } catch (const UsageError& error) {
        throw UsageError(flag + ": " + error.what());
      }
      start = end + 1;
    }
  }
  return values;
}

/// TRACE and the flags that say how to read it, followed by `others`.
std::vector<Flag> with_trace_flags(const std::vector<Flag>& others);
TraceOptions trace_options_from(const Arguments& arguments);
Trace trace_from(const Arguments& arguments);

/// `others`, followed by the cache's settings apart from its policy, size and budget.
std::vector<Flag> with_cache_flags(std::vector<Flag> others);
SimCase cache_settings_from(const Arguments& arguments);

/// A size, or a share of a trace's working set.
struct CacheSize {
  Bytes bytes;
  double share = 0;

  [[nodiscard]] Bytes for_trace(const Trace& trace) const;
};

/// "40MiB" or "10%". Throws UsageError.
CacheSize parse_cache_size(std::string_view text);

/// Throws Failure if standard output does not take it all.
void print_results(const std::string& text);

uint32_t parse_shards(std::string_view text);

}  // namespace tenure
