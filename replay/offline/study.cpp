#include "replay/offline/study.h"

#include <fmt/core.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "replay/describe.h"
#include "replay/trace_json.h"

namespace tenure {
namespace {

std::string study_cell(const StudyField::Value& value) {
  if (const auto* count = std::get_if<uint64_t>(&value)) return std::to_string(*count);
  if (const auto* real = std::get_if<std::optional<double>>(&value)) {
    return *real ? fmt::format("{:.5g}", **real) : "-";
  }
  // Names come from the user's files, and must not steer the terminal.
  std::string text = std::get<std::string>(value);
  std::ranges::replace_if(text, [](unsigned char c) { return c < ' ' || c == 0x7f; }, '?');
  return text;
}

std::string study_table_text(const StudyTable& table) {
  if (table.rows.empty()) return "";
  std::vector<std::vector<std::string>> cells(1);
  for (const StudyField& field : table.rows.front()) cells.front().push_back(field.name);
  for (const StudyRow& row : table.rows) {
    std::vector<std::string>& line = cells.emplace_back();
    for (const StudyField& field : row) line.push_back(study_cell(field.value));
  }
  return align_columns(cells) + '\n';
}

nlohmann::ordered_json study_row_json(const StudyRow& row) {
  nlohmann::ordered_json object = nlohmann::ordered_json::object();
  for (const auto& [name, value] : row) {
    nlohmann::ordered_json& member = object[name];
    if (const auto* count = std::get_if<uint64_t>(&value)) member = *count;
    if (const auto* text = std::get_if<std::string>(&value)) member = *text;
    if (const auto* real = std::get_if<std::optional<double>>(&value); real != nullptr && *real) {
      member = **real;
    }
  }
  return object;
}

}  // namespace

std::string study_text(const Study& study) {
  std::string text;
  for (const TraceSummary& trace : study.traces) text += describe_reading(trace) + '\n';
  size_t width = 0;
  for (const StudyField& field : study.settings) width = std::max(width, field.name.size());
  for (const auto& [name, value] : study.settings) {
    text += fmt::format("{:<{}}  {}\n", name, width, study_cell(value));
  }
  text += '\n';
  for (const StudyTable& table : study.tables) text += study_table_text(table);
  return text + study.note + '\n';
}

std::string study_json(const Study& study, std::span<const NodePlan> nodes) {
  nlohmann::ordered_json document = study_row_json(study.settings);
  for (const StudyTable& table : study.tables) {
    nlohmann::ordered_json& rows = document[table.name] = nlohmann::ordered_json::array();
    for (const StudyRow& row : table.rows) rows.push_back(study_row_json(row));
  }
  for (const TraceSummary& trace : study.traces) document["traces"].push_back(trace_json(trace));
  if (!study.note.empty()) document["note"] = study.note;
  if (!nodes.empty()) document.update(plan_document(nodes));
  return document.dump(1, ' ', false, nlohmann::ordered_json::error_handler_t::replace) + '\n';
}

std::optional<double> ratio_of(double dividend, double divisor) {
  if (divisor == 0) return std::nullopt;
  return dividend / divisor;
}

}  // namespace tenure
