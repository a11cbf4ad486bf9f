#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "replay/trace/request.h"

namespace tenure {

/// What a file cannot say about itself.
struct TraceOptions {
  std::string format;                 ///< Empty to recognise it by content.
  Bytes sector_size{kSectorSize};     ///< The unit of fields that count sectors.
  std::optional<Duration> time_unit;  ///< The unit of timestamps, if not the format's own.
  std::string columns;                ///< For CSV: the column names, in place of a header.
};

/// The format of a trace that comes from a generator, not from a file.
inline constexpr const char* kGeneratedFormat = "generated";

/// What one counts for in a file's numbers, as they were understood. 0 for what it does not have.
struct TraceUnits {
  Bytes offset;
  Bytes size;
  Duration time{0};
  std::string columns;  ///< Of a table, as --columns takes them.
};

struct TraceSummary {
  std::string name;
  std::string format;
  TraceUnits units;
  uint64_t requests = 0;  ///< Reads and writes.
  uint64_t reads = 0;
  uint64_t discards = 0;
  uint64_t block_reads = 0;
  uint64_t block_writes = 0;
  Bytes read_bytes;
  Bytes written_bytes;
  Bytes largest_request;  ///< Of the reads and writes.
  uint32_t devices = 0;
  Bytes address_space;               ///< Every request ends within it. In whole blocks.
  std::optional<Duration> duration;  ///< Nothing if the trace has no timestamps.
};

/// A checked trace that can be read any number of times, from several threads at once.
///
/// Its devices lie end to end in one address space of less than 2^56 bytes, so a block number
/// alone names a block. Time starts at 0 and never steps back; without timestamps, requests come
/// kUntimedGap apart.
class Trace {
 public:
  using Opener = std::function<std::unique_ptr<TraceSource>()>;
  static constexpr Duration kUntimedGap = std::chrono::milliseconds(1);

  /// Makes one pass to check and count. Each call of `open` must give the same requests, with
  /// offsets within their own device and times as recorded.
  Trace(std::string name, std::string format, Opener open, TraceUnits units = {});

  [[nodiscard]] const TraceSummary& summary() const;
  /// Where one of its devices begins in the address space.
  [[nodiscard]] Offset device_start(uint32_t device) const;
  /// The source must not outlive the trace.
  [[nodiscard]] std::unique_ptr<TraceSource> read() const;
  /// The distinct blocks that are read or written. The first call makes a pass.
  [[nodiscard]] Bytes working_set() const;

 private:
  struct State;
  std::shared_ptr<State> state_;
};

/// `location` is a path, "-" for standard input, or a generator such as "zipf:size=1GiB".
/// Throws UsageError if an option is wrong or missing, and Failure for bad input.
Trace open_trace(const std::string& location, const TraceOptions& options = {});

Trace::Opener open_from_memory(std::vector<TraceRequest> requests);
/// A trace of requests that are in memory already.
Trace make_trace(std::vector<TraceRequest> requests, std::string name = "memory",
                 std::string format = "memory");

}  // namespace tenure
