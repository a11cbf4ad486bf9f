#include "replay/offline/plan_file.h"

#include <fmt/format.h>

#include <nlohmann/json.hpp>

#include "base/block_key.h"
#include "base/result.h"
#include "config/text_file.h"

namespace tenure {
namespace {

using PlanJson = nlohmann::ordered_json;

constexpr const char* kPlanFormat = "tenure-plan";
constexpr int kPlanVersion = 1;
constexpr double kMaxRetentionSeconds = 100 * 365.0 * 86400;

uint64_t whole_member(const PlanJson& item, const char* name, uint64_t most) {
  const auto field = item.find(name);
  if (field == item.end() || !field->is_number_unsigned() || field->get<uint64_t>() > most) {
    throw Failure(fmt::format("\"{}\" must be a whole number from 0 to {}", name, most));
  }
  return field->get<uint64_t>();
}

Duration retention_field(const PlanJson& item) {
  const auto field = item.find("retention_seconds");
  const double seconds = field != item.end() && field->is_number() ? field->get<double>() : 0;
  if (seconds <= 0 || seconds > kMaxRetentionSeconds) {
    throw Failure("\"retention_seconds\" must be a number above 0 and within 100 years");
  }
  return std::chrono::round<Duration>(std::chrono::duration<double>(seconds));
}

PlannedExtent parse_planned_extent(const PlanJson& item) {
  constexpr uint64_t kLimit = BlockKey::kMaxVolumeSize.count;
  const uint64_t volume =
      item.contains("volume") ? whole_member(item, "volume", kMaxVolumes - 1) : 0;
  const uint64_t offset = whole_member(item, "offset", kLimit);
  const uint64_t length = whole_member(item, "length", kLimit - offset);
  if (length == 0) throw Failure("\"length\" must not be 0");
  const uint64_t first = offset / kBlockSize;
  const uint64_t end = (offset + length + kBlockSize - 1) / kBlockSize;
  return {.volume = static_cast<uint32_t>(volume),
          .extent = {Offset{first * kBlockSize}, blocks_to_bytes(end - first)},
          .retention = retention_field(item)};
}

const PlanJson& select_plan_node(const PlanJson& nodes, const std::string& wanted) {
  if (wanted.empty() && nodes.size() == 1) return nodes.front();
  std::vector<std::string> names;
  for (const PlanJson& node : nodes) {
    names.push_back(node.value("name", ""));
    if (!wanted.empty() && names.back() == wanted) return node;
  }
  if (!wanted.empty()) {
    throw Failure(fmt::format("it has no node \"{}\", only {}", wanted, fmt::join(names, ", ")));
  }
  throw Failure(fmt::format(
      "it plans for {} nodes ({}); give one node's file, as `tenure plan --output DIR` writes them",
      names.size(), fmt::join(names, ", ")));
}

NodePlan parse_node_plan(const PlanJson& document, const std::string& wanted) {
  if (!document.is_object() || document.value("format", "") != kPlanFormat) {
    throw Failure("it is not a plan; make one with `tenure plan`");
  }
  if (document.value("version", 0) != kPlanVersion) {
    throw Failure(fmt::format("this program reads only version {} of the format", kPlanVersion));
  }
  const PlanJson& nodes = document.at("nodes");
  if (!nodes.is_array() || nodes.empty()) throw Failure("\"nodes\" must list at least one node");
  const PlanJson& node = select_plan_node(nodes, wanted);
  const PlanJson& extents = node.at("extents");
  if (!extents.is_array()) throw Failure("\"extents\" must be a list");

  NodePlan plan{.name = node.value("name", "")};
  for (const PlanJson& item : extents) {
    try {
      plan.extents.push_back(parse_planned_extent(item));
    } catch (const Failure& error) {
      throw Failure(fmt::format("extent {}: {}", plan.extents.size() + 1, error.what()));
    }
  }
  return plan;
}

}  // namespace

NodePlan read_node_plan(const std::string& path, const std::string& node) {
  const std::string text = read_text_file(path, kMaxPlanFileSize);
  try {
    return parse_node_plan(PlanJson::parse(text), node);
  } catch (const PlanJson::exception& error) {
    throw Failure(fmt::format("{} is not a plan from `tenure plan`: {}", path, error.what()));
  } catch (const Failure& error) {
    throw Failure(fmt::format("plan {}: {}", path, error.what()));
  }
}

PlanJson plan_document(std::span<const NodePlan> nodes) {
  PlanJson listed = PlanJson::array();
  for (const NodePlan& node : nodes) {
    PlanJson extents = PlanJson::array();
    for (const PlannedExtent& planned : node.extents) {
      extents.push_back({{"volume", planned.volume},
                         {"offset", planned.extent.offset.value},
                         {"length", planned.extent.length.count},
                         {"retention_seconds", to_seconds(planned.retention)}});
    }
    listed.push_back({{"name", node.name}, {"extents", std::move(extents)}});
  }
  return {{"format", kPlanFormat}, {"version", kPlanVersion}, {"nodes", std::move(listed)}};
}

}  // namespace tenure
