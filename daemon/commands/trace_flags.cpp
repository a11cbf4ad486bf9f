#include "daemon/commands/trace_flags.h"

#include <fmt/format.h>

#include <cerrno>
#include <cmath>
#include <cstdio>

#include "config/values.h"
#include "ftl/members.h"
#include "replay/trace/formats.h"

namespace tenure {
namespace {

/// "us" as well as "100ns".
Duration parse_time_unit(std::string_view text) {
  const std::string unit = normalized(text);
  const bool bare = unit.find_first_of("0123456789") == std::string::npos;
  return parse_duration(bare ? "1" + unit : unit);
}

}  // namespace

std::vector<Flag> with_trace_flags(const std::vector<Flag>& others) {
  std::vector<Flag> flags = {
      {"TRACE", "", "A trace file, - for standard input, or a generator such as zipf:size=1GiB",
       true},
      {"--format", "NAME",
       fmt::format("The trace's format, if its content does not tell: {}",
                   fmt::join(trace_format_names(), ", "))},
      {"--sector-size", "SIZE", "The unit of the trace's sector numbers (default 512)"},
      {"--time-unit", "UNIT", "The unit of the trace's timestamps, such as s, ms, us or 100ns"},
      {"--columns", "NAMES",
       "The columns of a CSV trace, such as time_s,op,offset_bytes,size_bytes"},
  };
  flags.insert(flags.end(), others.begin(), others.end());
  return flags;
}

TraceOptions trace_options_from(const Arguments& arguments) {
  return {.format = arguments.find("--format").value_or(""),
          .sector_size = arguments.parsed("--sector-size", parse_size).value_or(Bytes{kSectorSize}),
          .time_unit = arguments.parsed("--time-unit", parse_time_unit),
          .columns = arguments.find("--columns").value_or("")};
}

Trace trace_from(const Arguments& arguments) {
  return open_trace(arguments.text("TRACE"), trace_options_from(arguments));
}

std::vector<Flag> with_cache_flags(std::vector<Flag> others) {
  others.insert(
      others.end(),
      {{"--container-size", "SIZE", "The unit in which flash is written and freed (default 2MiB)"},
       {"--shards", "N", "Divide the cache among this many engines, as format does (default 1)"},
       {"--mode", "MODE", "write-through (default), write-back, write-around or pass-through"},
       {"--max-dirty-age", "DURATION", "As in serve, for write-back (default: no limit)"},
       {"--dram", "SIZE", "The size of the DRAM tier (default 0)"},
       {"--policy-param", "KEY=VALUE", "A setting of a policy, such as dare.delta=0.4", false,
        true},
       {"--read-around", "true|false", "Read a miss's neighbours where that pays (default true)"},
       {"--no-trim", "", "Do not TRIM reclaimed containers"}});
  return others;
}

uint32_t parse_shards(std::string_view text) {
  return static_cast<uint32_t>(parse_count_up_to(text, kMaxShards));
}

SimCase cache_settings_from(const Arguments& arguments) {
  SimCase settings;
  settings.container_size =
      arguments.parsed("--container-size", parse_size).value_or(settings.container_size);
  if (settings.container_size == 0_B || settings.container_size.count % kBlockSize != 0) {
    throw UsageError("--container-size must be a multiple of 4KiB, such as 256KiB or 2MiB");
  }
  settings.shards = arguments.parsed("--shards", parse_shards).value_or(settings.shards);
  settings.mode = arguments.parsed("--mode", parse_mode).value_or(settings.mode);
  settings.dram = arguments.parsed("--dram", parse_size).value_or(settings.dram);
  settings.max_dirty_age = arguments.parsed("--max-dirty-age", parse_duration);
  if (settings.max_dirty_age == Duration(0)) throw UsageError("--max-dirty-age must be above 0");
  settings.read_around = arguments.parsed("--read-around", parse_boolean).value_or(true);
  settings.trim = !arguments.has("--no-trim");
  for (const std::string& parameter : arguments.all("--policy-param")) {
    const size_t equals = parameter.find('=');
    if (equals == std::string::npos) {
      throw UsageError(fmt::format("--policy-param {}: write it as KEY=VALUE", parameter));
    }
    settings.parameters[parameter.substr(0, equals)] = parameter.substr(equals + 1);
  }
  return settings;
}

Bytes CacheSize::for_trace(const Trace& trace) const {
  if (share == 0) return bytes;
  const double blocks = static_cast<double>(trace.working_set().count) / kBlockSize;
  return blocks_to_bytes(static_cast<uint64_t>(std::max(1.0, std::round(blocks * share))));
}

CacheSize parse_cache_size(std::string_view text) {
  const std::string plain = normalized(text);
  if (!plain.ends_with('%')) {
    const Bytes bytes = parse_size(text);
    if (bytes.count < kBlockSize) {
      throw UsageError(fmt::format("{} is less than a block: write it like 40MiB or 10%", plain));
    }
    return {.bytes = bytes};
  }
  const double percent = parse_number(plain.substr(0, plain.size() - 1));
  if (percent <= 0 || percent > 1000) {
    throw UsageError("a share of the working set must be above 0% and at most 1000%");
  }
  return {.share = percent / 100};
}

void print_results(const std::string& text) {
  if (std::fputs(text.c_str(), stdout) < 0 || std::fflush(stdout) != 0) {
    Status::from_errno(errno, "cannot write the results").or_throw();
  }
}

}  // namespace tenure
