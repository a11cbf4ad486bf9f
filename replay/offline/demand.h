#pragma once

#include <optional>
#include <span>
#include <string>
#include <vector>

#include "policies/offline/prac.h"
#include "replay/trace/trace.h"

namespace tenure {

/// What the nodes of a plan ask for.
struct Demand {
  static constexpr size_t kMaxNodes = 64;
  static constexpr size_t kMaxCells = size_t{1} << 22U;  ///< Files times nodes.

  struct File {
    std::string name;
    uint32_t volume = 0;
    std::optional<Offset> offset;  ///< Nothing for a file that a table knows only by name.
  };

  std::vector<std::string> nodes;
  std::vector<File> files;
  FileNodeTable probability;  ///< Of at least one request in a slot.
};

/// Throws Failure, naming `origin`, beyond Demand's limits.
void require_demand_fits(const std::string& origin, size_t files, size_t nodes);

/// Reads a CSV table with a row for each file and a column for each node, or with a row for each
/// pair. Throws Failure, naming the line, for a table that is not sound.
Demand read_demand_table(const std::string& path, Bytes extent_size);
/// The same for text that has been decoded. `origin` is for messages.
Demand parse_demand_table(std::string_view text, const std::string& origin, Bytes extent_size);

struct DemandSlots {
  uint32_t count = 0;  ///< In a frame.
  /// Without it, and for a trace without timestamps, the whole trace is one frame.
  std::optional<Duration> length;
};

/// One node for each trace, named after its file. A file is an extent of a device, and its
/// probability is the share of slots in which it is read.
Demand measure_demand(std::span<const Trace> traces, Bytes extent_size, DemandSlots slots);

/// The length of the slots that measure_demand() used, if the traces have timestamps.
std::optional<Duration> measured_slot_length(std::span<const Trace> traces, DemandSlots slots);

}  // namespace tenure
