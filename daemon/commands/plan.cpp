#include <fmt/core.h>

#include <algorithm>
#include <limits>

#include "config/values.h"
#include "daemon/commands/commands.h"
#include "daemon/commands/plan_models.h"
#include "daemon/commands/trace_flags.h"
#include "replay/offline/planner.h"

namespace tenure {
namespace {

constexpr uint64_t kMaxPlanSlots = 1'000'000;
constexpr auto kMaxPlanFrame = std::chrono::days(3650);
constexpr Duration kDefaultSlotLength = std::chrono::hours(1);

uint32_t parse_plan_slots(std::string_view text) {
  return static_cast<uint32_t>(parse_count_up_to(text, kMaxPlanSlots));
}

Duration parse_slot_length(std::string_view text) {
  const Duration length = parse_duration(text);
  if (length <= Duration(0)) throw UsageError("a slot must be longer than 0, such as 1h");
  return length;
}

Bytes parse_extent_size(std::string_view text) {
  const Bytes size = parse_size(text);
  if (size == 0_B || size.count % kBlockSize != 0 || size > 1024_GiB) {
    throw UsageError("it must be a multiple of 4KiB up to 1TiB, such as 1MiB");
  }
  return size;
}

double parse_storage_weight(std::string_view text) {
  const double weight = parse_number(text);
  if (weight < 0) throw UsageError("it must not be negative");
  return weight;
}

Rounding parse_rounding(std::string_view text) {
  constexpr std::array<std::string_view, 2> kNames = {"exact", "random"};
  return static_cast<Rounding>(parse_choice(text, kNames, "rounding"));
}

/// In files: none for no limit, one for all nodes, or one for each.
std::vector<uint64_t> given_capacities(const Arguments& arguments, Bytes extent_size) {
  if (arguments.has("--capacity") && arguments.has("--capacity-files")) {
    throw UsageError("give --capacity or --capacity-files, not both");
  }
  if (arguments.has("--capacity-files"))
    return parse_list(arguments, "--capacity-files", parse_count);
  return parse_list(arguments, "--capacity", [extent_size](std::string_view text) {
    const Bytes size = parse_size(text);
    if (size > 0_B && size < extent_size) {
      throw UsageError(fmt::format("{} is less than one extent; see --extent-size", text));
    }
    return size / extent_size;
  });
}

void give_each_node_a_capacity(std::vector<uint64_t>& capacity, size_t nodes) {
  if (capacity.empty()) capacity = {std::numeric_limits<uint64_t>::max()};
  if (capacity.size() == 1) capacity.resize(nodes, capacity.front());
  if (capacity.size() != nodes) {
    throw UsageError(fmt::format("there are {} capacities for {} nodes: give one, or one for each",
                                 capacity.size(), nodes));
  }
}

PlanQuestion plan_question_from(const Arguments& arguments) {
  PlanQuestion question;
  PracModel& model = question.model;
  model.slots = arguments.parsed("--slots", parse_plan_slots).value_or(model.slots);
  model.storage_weight =
      arguments.parsed("--storage-weight", parse_storage_weight).value_or(model.storage_weight);
  model.storage_cost =
      arguments.parsed("--storage-cost", parse_polynomial).value_or(model.storage_cost);
  model.multicast = !arguments.has("--unicast");
  question.rounding = arguments.parsed("--rounding", parse_rounding).value_or(question.rounding);
  question.seed = arguments.parsed("--seed", parse_count).value_or(question.seed);
  question.extent_size = arguments.parsed("--extent-size", parse_extent_size).value_or(1_MiB);
  question.capacity = given_capacities(arguments, question.extent_size);
  question.slot_length = arguments.parsed("--slot", parse_slot_length).value_or(kDefaultSlotLength);
  question.refine = !arguments.has("--no-refine");
  question.list_files = arguments.has("--list");
  return question;
}

/// Traces with timestamps also settle the length of a slot, unless it was given.
Demand demand_from(const Arguments& arguments, PlanQuestion& question,
                   std::vector<TraceSummary>& summaries) {
  if (arguments.has("TRACE") == arguments.has("--probabilities")) {
    throw UsageError("give either a trace for each node, or --probabilities FILE.csv");
  }
  if (arguments.has("--probabilities")) {
    return read_demand_table(arguments.text("--probabilities"), question.extent_size);
  }
  require_demand_fits("the traces", 0, arguments.all("TRACE").size());
  std::vector<Trace> traces;
  for (const std::string& location : arguments.all("TRACE")) {
    traces.push_back(open_trace(location, trace_options_from(arguments)));
    summaries.push_back(traces.back().summary());
  }
  const DemandSlots slots{.count = question.model.slots,
                          .length = arguments.parsed("--slot", parse_slot_length)};
  question.slot_length = measured_slot_length(traces, slots).value_or(question.slot_length);
  return measure_demand(traces, question.extent_size, slots);
}

int run_plan(const Arguments& arguments) {
  PlanQuestion question = plan_question_from(arguments);
  std::vector<TraceSummary> traces;
  const Demand demand = demand_from(arguments, question, traces);
  if (question.slot_length > Duration(kMaxPlanFrame) / question.model.slots) {
    throw UsageError("a frame, --slots times --slot, can be at most ten years");
  }
  give_each_node_a_capacity(question.capacity, demand.nodes.size());
  const auto unplaced =
      std::ranges::find_if(demand.files, [](const Demand::File& file) { return !file.offset; });
  if (arguments.has("--output") && unplaced != demand.files.end()) {
    throw Failure(fmt::format(
        "--output needs the place of each file on the disk, and \"{}\" has none. Number the files "
        "by extent, or add an offset column",
        unplaced->name));
  }

  PlanAnswer answer = make_plan(demand, question);
  answer.study.traces = std::move(traces);
  if (arguments.has("--output")) {
    const std::vector<std::string> paths =
        write_node_plans(arguments.text("--output"), answer.nodes);
    StudyTable& written = answer.study.tables.emplace_back(StudyTable{.name = "written"});
    for (size_t node = 0; node < paths.size(); ++node) {
      written.rows.push_back({{"node", demand.nodes[node]}, {"path", paths[node]}});
    }
  }
  print_results(arguments.has("--json") ? study_json(answer.study, answer.nodes)
                                        : study_text(answer.study));
  return kExitSuccess;
}

}  // namespace

Command plan_command() {
  std::vector<Flag> flags = with_trace_flags({
      {"--probabilities", "FILE", "A CSV table of request probabilities, in place of traces"},
      {"--extent-size", "SIZE", "The size of one file, the unit of planning (default 1MiB)"},
      {"--slots", "N", "Time slots in the frame that the plan covers (default 24)"},
      {"--slot", "DURATION", "The length of a slot (default: the traces are one frame; else 1h)"},
      {"--capacity", "SIZES",
       "What each node can hold: one size, or one for each (default: no limit)"},
      {"--capacity-files", "COUNTS", "The same, as numbers of files"},
      {"--storage-weight", "X", "The cost of a unit of storage, in downloads (default 0.1)"},
      {"--storage-cost", "POLYNOMIAL",
       "Storage by retention in slots: linear (default), quadratic, cubic, or a1,a2,..."},
      {"--unicast", "", "Each node downloads for itself; by default one download serves all"},
      {"--rounding", "NAME", "To whole slots: exact (default), or random as in the paper"},
      {"--seed", "N", "For random rounding (default 1)"},
      {"--no-refine", "", "Take the result of Fill-Cache as the plan, without improving on it"},
      {"--list", "", "Also list what each node stores"},
      {"--output", "DIR", "Write NODE.json for each node, for 'tenure serve --preload'"},
      json_flag(),
  });
  flags.front() = {"TRACE", "", "A trace or generator for each node", false, true};
  return {.name = "plan",
          .summary = "Plan what several caches preload and for how long, or model retention",
          .flags = std::move(flags),
          .footer =
              "Examples:\n"
              "  tenure plan edge1.csv edge2.csv --capacity 30GiB --output plans\n"
              "  tenure plan --probabilities demand.csv --storage-cost quadratic --list",
          .run = run_plan,
          .subcommands = plan_model_commands()};
}

}  // namespace tenure
