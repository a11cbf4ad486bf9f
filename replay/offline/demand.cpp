#include "replay/offline/demand.h"

#include <fmt/core.h>

#include <algorithm>
#include <filesystem>
#include <map>

#include "base/result.h"

namespace tenure {
namespace {

struct ExtentReads {
  uint64_t last_slot_plus_one = 0;
  uint64_t slots = 0;
};

/// By device and extent number, then by node.
using ExtentReadsTable = std::map<std::pair<uint32_t, uint64_t>, std::vector<ExtentReads>>;

std::vector<std::string> trace_node_names(std::span<const Trace> traces) {
  std::vector<std::string> names;
  for (const Trace& trace : traces) {
    const std::string file = std::filesystem::path(trace.summary().name).filename();
    const std::string stem = file.substr(0, file.find_first_of(".:"));
    std::string name = stem.empty() || stem == "-" ? "node" : stem;
    const std::string base = name;
    for (int copy = 2; std::ranges::find(names, name) != names.end(); ++copy) {
      name = fmt::format("{}-{}", base, copy);
    }
    names.push_back(name);
  }
  return names;
}

/// How a trace's time divides into slots. A request at the very end belongs to the last one.
struct TraceSlots {
  Duration length;
  uint64_t count;

  [[nodiscard]] uint64_t at(Duration time) const {
    return std::min(static_cast<uint64_t>(time / length), count - 1);
  }
};

Duration divide_rounding_up(Duration whole, uint64_t parts) {
  const auto divisor = static_cast<int64_t>(parts);
  return (whole + Duration(divisor - 1)) / divisor;
}

TraceSlots slots_of_trace(const TraceSummary& summary, uint32_t in_frame,
                          std::optional<Duration> length) {
  if (!summary.duration) {
    const Duration whole = Trace::kUntimedGap * static_cast<int64_t>(summary.requests);
    return {.length = divide_rounding_up(whole, in_frame), .count = in_frame};
  }
  return {.length = *length,
          .count = static_cast<uint64_t>((*summary.duration + *length - Duration(1)) / *length)};
}

void count_extent_reads(const Trace& trace, size_t node, size_t nodes, Bytes extent_size,
                        TraceSlots slots, ExtentReadsTable& table) {
  const std::unique_ptr<TraceSource> source = trace.read();
  for (TraceRequest request; source->next(request);) {
    if (request.op != TraceOp::kRead) continue;
    const Bytes start = request.extent.offset - trace.device_start(request.device);
    const uint64_t last = (start + request.extent.length - 1_B) / extent_size;
    const uint64_t slot_plus_one = slots.at(request.time) + 1;
    for (uint64_t extent = start / extent_size; extent <= last; ++extent) {
      const auto [entry, added] = table.try_emplace({request.device, extent}, nodes);
      if (added) require_demand_fits(trace.summary().name, table.size(), nodes);
      ExtentReads& reads = entry->second[node];
      if (std::exchange(reads.last_slot_plus_one, slot_plus_one) != slot_plus_one) ++reads.slots;
    }
  }
}

}  // namespace

void require_demand_fits(const std::string& origin, size_t files, size_t nodes) {
  if (nodes > Demand::kMaxNodes) {
    throw Failure(fmt::format("{}: a plan takes at most {} nodes", origin, Demand::kMaxNodes));
  }
  if (files * nodes > Demand::kMaxCells) {
    throw Failure(fmt::format(
        "{}: a plan takes at most {} pairs of file and node. Use larger extents (--extent-size)",
        origin, Demand::kMaxCells));
  }
}

std::optional<Duration> measured_slot_length(std::span<const Trace> traces, DemandSlots slots) {
  std::optional<Duration> longest;
  for (const Trace& trace : traces) longest = std::max(longest, trace.summary().duration);
  if (!longest) return std::nullopt;
  return slots.length.value_or(divide_rounding_up(*longest, slots.count));
}

Demand measure_demand(std::span<const Trace> traces, Bytes extent_size, DemandSlots slots) {
  require_demand_fits("the traces", 0, traces.size());
  const std::optional<Duration> length = measured_slot_length(traces, slots);
  ExtentReadsTable table;
  std::vector<double> slots_seen;
  for (size_t node = 0; node < traces.size(); ++node) {
    const TraceSlots own = slots_of_trace(traces[node].summary(), slots.count, length);
    count_extent_reads(traces[node], node, traces.size(), extent_size, own, table);
    slots_seen.push_back(static_cast<double>(own.count));
  }
  if (table.empty()) throw Failure("the traces have no reads, so there is nothing to plan");

  Demand demand{.nodes = trace_node_names(traces),
                .probability = FileNodeTable(table.size(), traces.size())};
  for (const auto& [place, reads] : table) {
    for (size_t node = 0; node < traces.size(); ++node) {
      demand.probability[demand.files.size()][node] =
          static_cast<double>(reads[node].slots) / slots_seen[node];
    }
    demand.files.push_back({.name = fmt::format("{}:{}", place.first, place.second),
                            .volume = place.first,
                            .offset = Offset{(extent_size * place.second).count}});
  }
  return demand;
}

}  // namespace tenure
