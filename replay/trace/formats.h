#pragma once

#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "replay/trace/input.h"
#include "replay/trace/trace.h"

namespace tenure {

/// Every value of TraceOptions::format.
std::span<const std::string_view> trace_format_names();

/// Recognises the format, unless the options name it, and checks the whole trace.
Trace parse_trace(const StoredTrace& stored, const TraceOptions& options = {});

// The families of formats behind parse_trace(). Each sees the start of the file, and gives nothing
// if the format is not one of its own. A format that the options name is taken on trust.

struct TraceFormat {
  std::string name;
  TraceUnits units;
  Trace::Opener open;
};

/// The first lines of a text file, without the empty ones.
using SampleLines = std::vector<std::string>;
SampleLines read_sample(const StoredTrace& stored, size_t count);

/// vscsi and oracle-general.
std::optional<TraceFormat> binary_format(const StoredTrace& stored, std::string_view start,
                                         const TraceOptions& options);
std::optional<TraceFormat> blkparse_format(const StoredTrace& stored, const SampleLines& sample,
                                           const TraceOptions& options);
std::optional<TraceFormat> fio_format(const StoredTrace& stored, const SampleLines& sample,
                                      const TraceOptions& options);
/// Reads the whole table, because its rows may be in any order.
std::optional<TraceFormat> wpa_format(const StoredTrace& stored, const SampleLines& sample,
                                      const TraceOptions& options);
/// The other formats with one request in each row. Throws UsageError if several fit, or if the
/// values are unlikely for the one that does.
std::optional<TraceFormat> table_format(const StoredTrace& stored, const SampleLines& sample,
                                        const TraceOptions& options);

}  // namespace tenure
