#include "replay/trace/formats.h"

#include <fmt/format.h>

#include <algorithm>
#include <array>

#include "base/result.h"
#include "config/values.h"
#include "replay/trace/column_names.h"
#include "replay/trace/fields.h"
#include "replay/trace/generator.h"
#include "replay/trace/lines.h"
#include "replay/trace/sample_table.h"

namespace tenure {
namespace {

constexpr std::array<std::string_view, 16> kTraceFormatNames = {
    "alibaba", "blkparse", "cloudphysics",   "csv", "diskmon", "disksim", "fio",   "fiu",
    "lis",     "msr",      "oracle-general", "spc", "systor",  "tencent", "vscsi", "wpa"};

constexpr size_t kSampleBytes = 4096;
constexpr size_t kSampleLines = 256;

/// Names the files that people mistake for traces that can be read as they are.
void refuse_other_files(const std::string& name, std::string_view start) {
  constexpr size_t kTarMagicAt = 257;
  if (start.starts_with("PK\x03\x04")) {
    throw Failure(name + " is a zip archive or a workbook: unpack it, or save the sheet as CSV");
  }
  if (start.size() > kTarMagicAt && start.substr(kTarMagicAt).starts_with("ustar")) {
    throw Failure(name + " is a tar archive: unpack it, or pipe one member in with tar -xOf");
  }
  if (start.starts_with("\x07tae")) {
    throw Failure(name + " is blktrace's binary output: turn it into text with blkparse");
  }
}

TraceOptions checked_options(TraceOptions options) {
  if (!options.format.empty()) {
    options.format =
        kTraceFormatNames.at(parse_choice(options.format, kTraceFormatNames, "format"));
  }
  if (!options.columns.empty() && options.format.empty()) options.format = "csv";
  if (!options.columns.empty() && options.format != "csv") {
    throw UsageError("--columns is for --format csv, but the format is " + options.format);
  }
  if (options.sector_size == 0_B || options.sector_size > 1_MiB ||
      options.sector_size.count % kSectorSize != 0) {
    throw UsageError("--sector-size must be a multiple of 512, up to 1MiB");
  }
  if (options.time_unit &&
      (*options.time_unit <= Duration(0) || *options.time_unit > std::chrono::hours(1))) {
    throw UsageError("--time-unit must be from 1ns to 1h");
  }
  return options;
}

/// As `tenure record` leaves a file if no request comes.
bool is_only_header(const SampleLines& sample) {
  Fields names;
  return sample.size() == 1 && std::ranges::any_of(std::string_view(",;\t| "), [&](char separator) {
           split_fields(sample[0], separator, names);
           return names_columns(names) && numeric_fields(names) == 0;
         });
}

TraceFormat find_format(const StoredTrace& stored, const TraceOptions& options) {
  ByteStream bytes(stored);
  const std::string_view start = bytes.peek(kSampleBytes).substr(0, kSampleBytes);
  if (start.empty()) throw Failure(stored.name + " is empty");
  refuse_other_files(stored.name, start);
  if (auto format = binary_format(stored, start, options)) return std::move(*format);

  std::string what = "it is binary";
  if (detect_encoding(start) || !options.format.empty()) {
    const SampleLines sample = read_sample(stored, kSampleLines);
    if (sample.empty()) throw Failure(stored.name + " has only empty lines");
    if (is_only_header(sample))
      throw Failure(stored.name + " is empty: it has a header, but no requests");
    for (const auto family : {fio_format, blkparse_format, wpa_format, table_format}) {
      if (auto format = family(stored, sample, options)) return std::move(*format);
    }
    what = "it starts " + quote_field(sample.front());
  }
  throw UsageError(fmt::format(
      "cannot tell the format of {} ({}). Set --format to one of {}; or name its columns, as in "
      "--columns time_s,op,offset_bytes,size_bytes",
      stored.name, what, fmt::join(kTraceFormatNames, ", ")));
}

}  // namespace

SampleLines read_sample(const StoredTrace& stored, size_t count) {
  SampleLines sample;
  LineReader lines(stored);
  std::string_view line;
  while (sample.size() < count && lines.next(line)) {
    if (line.find_first_not_of(" \t") != std::string_view::npos) sample.emplace_back(line);
  }
  return sample;
}

std::span<const std::string_view> trace_format_names() { return kTraceFormatNames; }

Trace parse_trace(const StoredTrace& stored, const TraceOptions& options) {
  TraceFormat format = find_format(stored, checked_options(options));
  return {stored.name, std::move(format.name), std::move(format.open), std::move(format.units)};
}

Trace open_trace(const std::string& location, const TraceOptions& options) {
  const TraceOptions checked = checked_options(options);
  if (const std::optional<Workload> workload = parse_workload(location)) {
    return generate_trace(*workload, location);
  }
  return parse_trace(store_file(location), checked);
}

}  // namespace tenure
