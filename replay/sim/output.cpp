#include "replay/sim/output.h"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <nlohmann/json.hpp>

#include "base/text.h"
#include "config/values.h"
#include "replay/describe.h"
#include "replay/disk_json.h"
#include "replay/trace_json.h"

namespace tenure {
namespace {

using SimJson = nlohmann::ordered_json;

constexpr std::array<std::string_view, 3> kSimulatorKindNames = {"live", "baseline", "offline"};

SimJson number_or_null(std::optional<double> value) { return value ? SimJson(*value) : SimJson(); }

SimJson row_json(const TraceSummary& trace, const SimRow& row) {
  const SimResult& result = row.result;
  SimJson json;
  json["policy"] = row.sim_case.policy;
  json["kind"] = kSimulatorKindNames.at(raw(row.kind));
  json["cache_bytes"] = row.sim_case.cache_size.count;
  json["usable_cache_bytes"] = result.cache_size.count;
  json["container_bytes"] = row.sim_case.container_size.count;
  json["write_budget"] = format_budget(row.sim_case.budget);
  json["requests"] = trace.requests;
  json["block_reads"] = trace.block_reads;
  json["block_writes"] = trace.block_writes;
  json["block_read_hits"] = result.block_read_hits;
  json["read_hit_ratio"] = number_or_null(row.read_hit_ratio);
  json["flash_bytes_written"] = result.flash_written().count;
  json["erasures"] = result.erasures;
  json["epbpd"] = number_or_null(row.epbpd);
  json["fue"] = number_or_null(row.fue);
  json["wfue"] = number_or_null(row.wfue);
  json["dwpd"] = number_or_null(row.dwpd);
  json["projected_life_years"] = number_or_null(row.life_years);
  json["trace_seconds"] = trace.duration ? SimJson(to_seconds(*trace.duration)) : SimJson();
  SimJson& causes = json["flash_bytes_by_cause"];
  for (size_t i = 0; i < kWriteCauseNames.size(); ++i) {
    causes[std::string(kWriteCauseNames.at(i))] = result.written.at(i).count;
  }
  causes["drive_gc"] =
      result.drive_gc_written ? SimJson(result.drive_gc_written->count) : SimJson();
  SimJson& figures = json["figures"] = SimJson::object();
  for (const SimFigure& figure : result.figures) figures[figure.name] = figure.value;
  return json;
}

using CsvRecord = std::vector<std::pair<std::string, std::string>>;

/// No cell needs quotes: the strings are names of policies, kinds and budgets.
void flatten_json(const SimJson& object, const std::string& prefix, CsvRecord& record) {
  for (const auto& item : object.items()) {
    const SimJson& value = item.value();
    if (value.is_object()) {
      flatten_json(value, prefix + item.key() + ".", record);
    } else {
      const std::string text = value.is_string() ? value.get<std::string>() : value.dump();
      record.emplace_back(prefix + item.key(), text == "null" ? "" : text);
    }
  }
}

}  // namespace

std::vector<std::vector<std::string>> sim_cells(std::span<const SimRow> rows) {
  const auto number = [](std::optional<double> value) {
    return value ? describe_number(*value) : "-";
  };
  std::vector<std::vector<std::string>> cells = {{"Policy", "Cache", "Budget", "Disk time saved",
                                                  "Read hits", "Flash writes", "Erasures", "EPBPD",
                                                  "FUE", "WFUE", "Life"}};
  for (const SimRow& row : rows) {
    const SimCase& sim_case = row.sim_case;
    cells.push_back({sim_case.policy, format_bytes(sim_case.cache_size),
                     sim_case.budget == BudgetSpec{} ? "-" : format_budget(sim_case.budget),
                     row.disk_time_saved ? describe_share(*row.disk_time_saved) : "-",
                     row.read_hit_ratio ? describe_share(*row.read_hit_ratio) : "-",
                     format_bytes(row.result.flash_written()), describe_count(row.result.erasures),
                     number(row.epbpd), number(row.fue), number(row.wfue),
                     row.life_years ? describe_years(*row.life_years) : "-"});
  }
  return cells;
}

std::string sim_table(const TraceSummary& trace, std::span<const SimRow> rows) {
  std::string text = fmt::format("{}\n{}", describe_reading(trace), align_columns(sim_cells(rows)));
  for (const SimRow& row : rows) {
    if (!row.result.disk) continue;
    const DiskUsage& disk = *row.result.disk;
    return text + fmt::format("\nDisk time is modelled at {}. With no cache it is {}.\n",
                              describe_disk_cost(disk.cost),
                              describe_seconds(disk.time().bare_seconds));
  }
  return text;
}

std::string sim_json(const TraceSummary& trace, std::span<const SimRow> rows) {
  SimJson array = SimJson::array();
  for (const SimRow& row : rows) {
    array.push_back(row_json(trace, row));
    array.back().update(disk_json(row.result.disk));
    array.back()["trace"] = trace_json(trace);
  }
  return array.dump(2) + "\n";
}

std::string sim_csv(const TraceSummary& trace, std::span<const SimRow> rows) {
  std::vector<std::string> names;
  const auto add = [&](const SimJson& object, CsvRecord& record) {
    flatten_json(object, "", record);
    for (const auto& [name, text] : record) {
      if (std::ranges::count(names, name) == 0) names.push_back(name);
    }
  };
  // The disk's columns follow those of every row's figures.
  std::vector<CsvRecord> records(rows.size());
  for (size_t i = 0; i < rows.size(); ++i) add(row_json(trace, rows[i]), records[i]);
  for (size_t i = 0; i < rows.size(); ++i) add(disk_json(rows[i].result.disk), records[i]);
  std::string csv = fmt::format("{}\n", fmt::join(names, ","));
  for (const CsvRecord& record : records) {
    std::vector<std::string> cells(names.size());
    for (const auto& [name, text] : record) {
      cells[static_cast<size_t>(std::ranges::find(names, name) - names.begin())] = text;
    }
    csv += fmt::format("{}\n", fmt::join(cells, ","));
  }
  return csv;
}

}  // namespace tenure
