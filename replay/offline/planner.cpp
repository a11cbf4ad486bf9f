#include "replay/offline/planner.h"

#include <fmt/format.h>

#include <algorithm>
#include <cerrno>
#include <filesystem>
#include <fstream>

#include "base/result.h"
#include "base/text.h"

namespace tenure {
namespace {

/// The node's files, the most often asked for first.
std::vector<size_t> stored_files(const Demand& demand, const FileNodeTable& retention,
                                 size_t node) {
  std::vector<size_t> files;
  for (size_t file = 0; file < retention.files(); ++file) {
    if (retention[file][node] > 0) files.push_back(file);
  }
  std::ranges::stable_sort(files, std::ranges::greater(),
                           [&](size_t file) { return demand.probability[file][node]; });
  return files;
}

StudyRow node_summary(const Demand& demand, const FileNodeTable& retention, size_t node,
                      Bytes extent_size) {
  uint64_t files = 0;
  double slots = 0;
  for (size_t file = 0; file < retention.files(); ++file) {
    if (retention[file][node] > 0) ++files;
    slots += retention[file][node];
  }
  return {{"node", demand.nodes[node]},
          {"files", files},
          {"bytes", (extent_size * files).count},
          {"mean_retention_slots", ratio_of(slots, static_cast<double>(files))}};
}

void describe_nodes(const Demand& demand, const PlanQuestion& question,
                    const FileNodeTable& retention, PlanAnswer& answer) {
  const bool addressed = std::ranges::all_of(
      demand.files, [](const Demand::File& file) { return file.offset.has_value(); });
  StudyTable summary{.name = "caches"};
  StudyTable listing{.name = "placements"};
  for (size_t node = 0; node < demand.nodes.size(); ++node) {
    summary.rows.push_back(node_summary(demand, retention, node, question.extent_size));
    NodePlan plan{.name = demand.nodes[node]};
    for (const size_t index : stored_files(demand, retention, node)) {
      const Demand::File& file = demand.files[index];
      const auto slots = static_cast<int64_t>(retention[index][node]);
      plan.extents.push_back({.volume = file.volume,
                              .extent = {file.offset.value_or(Offset{}), question.extent_size},
                              .retention = question.slot_length * slots});
      if (!question.list_files) continue;
      listing.rows.push_back({{"node", plan.name},
                              {"file", file.name},
                              {"probability", demand.probability[index][node]},
                              {"retention_slots", static_cast<uint64_t>(slots)}});
    }
    if (addressed) answer.nodes.push_back(std::move(plan));
  }
  answer.study.tables.push_back(std::move(summary));
  if (question.list_files) answer.study.tables.push_back(std::move(listing));
}

StudyRow plan_settings(const Demand& demand, const PlanQuestion& question) {
  const PracModel& model = question.model;
  return {{"files", uint64_t{demand.files.size()}},
          {"extent_bytes", question.extent_size.count},
          {"slots", uint64_t{model.slots}},
          {"slot_seconds", to_seconds(question.slot_length)},
          {"storage_weight", model.storage_weight},
          {"storage_cost", fmt::format("{}", fmt::join(model.storage_cost.coefficients(), ","))},
          {"delivery", model.multicast ? "multicast" : "unicast"}};
}

/// A node's name comes from the user's files, and must not lead out of the folder.
std::string plan_file_name(std::string name) {
  std::ranges::replace_if(name, [](unsigned char c) { return c <= ' ' || c == '/'; }, '_');
  if (name.starts_with('.')) name[0] = '_';
  return name + ".json";
}

void require_replaceable_plan(const std::string& path) {
  if (!std::filesystem::exists(path)) return;
  try {
    read_node_plan(path);
  } catch (const Failure&) {
    throw Failure(path + " exists and is not one node's plan. Move it, or choose another folder");
  }
}

}  // namespace

PlanAnswer make_plan(const Demand& demand, const PlanQuestion& question) {
  const Prac prac(demand.probability, question.model);
  const FileNodeTable unlimited = prac.solve(question.rounding, question.seed);
  const FileNodeTable filled = prac.fill_cache(unlimited, question.capacity);
  const FileNodeTable popular = prac.fill_by_popularity(unlimited, question.capacity);
  // Both are heuristics, and neither always wins.
  const bool popularity_wins = prac.cost(popular).total() < prac.cost(filled).total();
  const FileNodeTable chosen =
      question.refine ? prac.refine(popularity_wins ? popular : filled, question.capacity) : filled;

  StudyTable strategies{.name = "strategies"};
  const double of_plan = prac.cost(chosen).total();
  const auto add = [&](const char* strategy, const FileNodeTable& retention) {
    const PracCost cost = prac.cost(retention);
    strategies.rows.push_back({{"strategy", strategy},
                               {"storage", cost.storage},
                               {"download", cost.download},
                               {"cost", cost.total()},
                               {"cost_over_plan", ratio_of(cost.total(), of_plan)}});
  };
  add("plan", chosen);
  add("fill-cache", filled);
  add("popularity", popular);
  add("retention-unaware", prac.retention_unaware(question.capacity));
  add("no-cache", FileNodeTable(demand.files.size(), demand.nodes.size()));
  add("unlimited", unlimited);
  add("lower-bound", prac.solve(Rounding::kNone));

  PlanAnswer answer{
      .study = {.settings = plan_settings(demand, question),
                .tables = {std::move(strategies)},
                .note = "Costs are modelled: expected, per slot, in downloads of one file."}};
  describe_nodes(demand, question, chosen, answer);
  return answer;
}

std::vector<std::string> write_node_plans(const std::string& folder,
                                          std::span<const NodePlan> nodes) {
  std::vector<std::string> paths;
  std::vector<std::string> texts;
  for (const NodePlan& node : nodes) {
    const std::string path = std::filesystem::path(folder) / plan_file_name(node.name);
    if (std::ranges::find(paths, path) != paths.end()) {
      throw Failure(fmt::format("two nodes would both be written to {}. Rename one", path));
    }
    require_replaceable_plan(path);
    paths.push_back(path);
    texts.push_back(study_json({}, std::span(&node, 1)));
    if (texts.back().size() > kMaxPlanFileSize.count) {
      throw Failure(fmt::format("{} would pass the limit of {}. Use a larger --extent-size", path,
                                format_bytes(kMaxPlanFileSize)));
    }
  }
  std::error_code error;
  std::filesystem::create_directories(folder, error);
  if (error) Status::from_errno(error.value(), "cannot make the folder " + folder).or_throw();
  for (size_t index = 0; index < paths.size(); ++index) {
    // A daemon that starts meanwhile finds the old plan or the new one.
    const std::string partial = paths[index] + ".partial";
    std::ofstream file(partial);
    file << texts[index];
    file.close();
    if (file.fail() || std::rename(partial.c_str(), paths[index].c_str()) != 0) {
      const Status failure = Status::from_errno(errno, "cannot write " + paths[index]);
      std::filesystem::remove(partial, error);
      failure.or_throw();
    }
  }
  return paths;
}

}  // namespace tenure
