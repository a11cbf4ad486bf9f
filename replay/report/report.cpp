#include "replay/report/report.h"

#include <fmt/core.h>

#include <algorithm>
#include <filesystem>
#include <set>

#include "base/text.h"
#include "replay/describe.h"
#include "replay/report/advice.h"
#include "replay/report/chart.h"
#include "replay/sim/output.h"

namespace tenure {
namespace {

/// It has min+'s hits, and writes less.
constexpr const char* kFrontierPolicy = "oracle";

constexpr std::string_view kReportStyle = R"(
body{margin:0;background:#f5f7fa;color:#1f2933;font:16px/1.5 system-ui,Helvetica,Arial,sans-serif}
main{max-width:820px;margin:0 auto;padding:32px 16px 64px}
h1{font-size:26px;line-height:1.25;margin:0 0 4px;overflow-wrap:anywhere}
h2{font-size:20px;margin:36px 0 4px}
p{margin:4px 0 12px;color:#52606d}
.advice{background:#fff;border-left:5px solid #0072b2;border-radius:8px;padding:20px 24px;margin-top:24px}
.advice h2{font-size:14px;margin:0;color:#0072b2;text-transform:uppercase;letter-spacing:.05em}
.advice .headline{font-size:22px;line-height:1.3;font-weight:600;color:#1f2933}
ul{padding-left:20px}li{margin:4px 0}
code{display:block;background:#f5f7fa;border-radius:4px;padding:8px 12px;margin-top:16px;font-size:14px;overflow-wrap:anywhere}
.wide{overflow-x:auto;margin:8px 0}
svg{display:block;width:100%;min-width:600px;height:auto}
table{border-collapse:collapse;width:100%;background:#fff;border-radius:8px;font-size:13px;font-variant-numeric:tabular-nums}
th,td{padding:6px 8px;text-align:right;white-space:nowrap;border-bottom:1px solid #e4e7eb}
th:first-child,td:first-child{text-align:left}
tr.chosen{background:#e3f0fa;font-weight:600}
summary{cursor:pointer;color:#0072b2}
)";

std::string trace_title(const TraceSummary& trace) {
  if (trace.format == kGeneratedFormat) return trace.name;
  return std::filesystem::path(trace.name).filename().string();
}

std::string html_table(const std::vector<std::vector<std::string>>& cells, size_t chosen = 0) {
  std::string html = "<div class='wide'><table>\n";
  for (size_t i = 0; i < cells.size(); ++i) {
    html += i != 0 && i == chosen ? "<tr class='chosen'>" : "<tr>";
    for (const std::string& cell : cells[i]) {
      html += fmt::format("<{0}>{1}</{0}>", i == 0 ? "th" : "td", escape_markup(cell));
    }
    html += "</tr>\n";
  }
  return html + "</table></div>\n";
}

std::string html_section(std::string_view heading, std::string_view text, const std::string& body) {
  return fmt::format("<h2>{}</h2>\n<p>{}</p>\n{}", heading, escape_markup(text), body);
}

/// A policy's name, marked if the daemon cannot run it.
std::string marked_label(const SimRow& row, const std::string& label) {
  return row.kind == Simulator::Kind::kLive ? label : label + " (model)";
}

/// What a line chart has upwards.
struct Measure {
  std::optional<double> SimRow::* share;
  const char* name;
  const char* axis;
  bool has_bound;
};
constexpr Measure kDiskTimeSaved{&SimRow::disk_time_saved, "Disk time saved",
                                 "Disk time saved (modelled)", false};
constexpr Measure kReadHits{&SimRow::read_hit_ratio, "Hits", "Read hit ratio", true};

class ReportWriter {
 public:
  explicit ReportWriter(const ReportData& data)
      : data_(data),
        rows_(data.result.rows),
        advice_(advise(data.trace, data.result, data.sweep.endurance)),
        sizes_(data.sweep.sizes.begin(), data.sweep.sizes.end()),
        size_(advice_.choice != nullptr ? advice_.choice->sim_case.cache_size : *sizes_.rbegin()) {}

  [[nodiscard]] std::string page() const {
    const std::string title = escape_markup("Cache study of " + trace_title(data_.trace));
    const size_t chosen =
        advice_.choice != nullptr ? static_cast<size_t>(advice_.choice - rows_.data()) + 1 : 0;
    std::string body =
        fmt::format("<h1>{}</h1>\n<p>{}. It touches {}.</p>\n", title,
                    escape_markup(describe_trace(data_.trace)), format_bytes(data_.working_set));
    body += advice_card();
    body += disk_time_sections();
    body +=
        html_section("Hit ratio by size", "Each policy with the budget that gave it the most hits.",
                     framed(draw_chart(size_chart(kReadHits))));
    body += html_section("Hit ratio against wear", wear_caption(), for_each_size([&](Bytes size) {
                           return draw_chart(wear_chart(size, kReadHits));
                         }));
    body += html_section("Writes by cause",
                         "Fills store read misses. Copy-forward moves blocks that are still wanted "
                         "out of a container before it is erased.",
                         for_each_size([&](Bytes size) { return draw_chart(cause_chart(size)); }));
    body += life_section();
    body += html_section("All cases",
                         "EPBPD is erasures per block per day. FUE is bytes of flash hits per byte "
                         "written. WFUE weighs hits against erasures, relative to min+.",
                         html_table(sim_cells(rows_), chosen));
    body += html_section("Method", method(), "");
    return fmt::format(
        "<!DOCTYPE html>\n<html lang='en'>\n<head>\n<meta charset='utf-8'>\n"
        "<meta name='viewport' content='width=device-width,initial-scale=1'>\n"
        "<title>{}</title>\n<style>{}</style>\n</head>\n<body><main>\n{}</main></body>\n</html>\n",
        title, kReportStyle, body);
  }

  [[nodiscard]] std::string lone_wear_chart() const {
    const bool timed = std::ranges::any_of(
        rows_, [](const SimRow& row) { return row.disk_time_saved.has_value(); });
    LineChart chart = wear_chart(size_, timed ? kDiskTimeSaved : kReadHits);
    chart.title += ", on " + trace_title(data_.trace);
    for (ChartSeries& series : chart.series) {
      for (ChartPoint& point : series.points) point.ringed = false;
    }
    return draw_chart(chart);
  }

 private:
  static std::string framed(const std::string& svg) {
    return svg.empty() ? "<p>There is nothing to draw.</p>\n"
                       : "<div class='wide'>" + svg + "</div>\n";
  }

  /// The recommended size in view, and the others folded away.
  template <typename Draw>
  [[nodiscard]] std::string for_each_size(Draw draw) const {
    std::string others;
    for (const Bytes size : sizes_) {
      if (size != size_) others += framed(draw(size));
    }
    if (others.empty()) return framed(draw(size_));
    return framed(draw(size_)) + "<details><summary>Other sizes</summary>\n" + others +
           "</details>\n";
  }

  [[nodiscard]] std::string advice_card() const {
    std::string html = fmt::format(
        "<section class='advice'>\n<h2>Recommendation</h2>\n<p class='headline'>{}</p>\n<ul>\n",
        escape_markup(advice_.headline));
    for (const std::string& reason : advice_.reasons)
      html += "<li>" + escape_markup(reason) + "</li>\n";
    html += "</ul>\n";
    if (!advice_.drives.empty()) html += html_table(advice_.drives);
    if (advice_.choice != nullptr) {
      html += "<code>tenure serve --cache SSD --backing DISK " +
              escape_markup(advice_.serve_flags) + "</code>\n";
    }
    return html + "</section>\n";
  }

  [[nodiscard]] std::string disk_time_sections() const {
    const std::string by_size = html_section(
        "Disk time saved by size",
        "The share of the bare disk's working time that the cache saves, which is what users feel. "
        "Below 0 the cache does harm; what is worse than -100% is drawn there. Each policy has the "
        "budget that saved the most.",
        framed(draw_chart(size_chart(kDiskTimeSaved))));
    return by_size +
           html_section("Disk time saved against wear",
                        "Up and to the left is better. A line joins one policy's budgets.",
                        for_each_size([&](Bytes size) {
                          return draw_chart(wear_chart(size, kDiskTimeSaved));
                        }));
  }

  [[nodiscard]] ChartPoint point_for(const SimRow& row, Bytes x,
                                     Measure measure = kReadHits) const {
    const std::string saved =
        row.disk_time_saved ? describe_share(*row.disk_time_saved) + " of disk time saved, " : "";
    return {static_cast<double>(x.count), std::max((row.*measure.share).value_or(0), -1.0),
            fmt::format("{}, {}: {}{} hits, {} written", case_label(row.sim_case),
                        format_bytes(row.sim_case.cache_size), saved,
                        describe_share(row.read_hit_ratio.value_or(0)),
                        format_bytes(row.result.flash_written())),
            &row == advice_.choice};
  }

  /// The series of the row's policy. Every chart meets the policies in one order, and so gives
  /// them the same colours.
  static ChartSeries& series_for(LineChart& chart, const SimRow& row) {
    const std::string name = marked_label(row, row.sim_case.policy);
    const auto found = std::ranges::find(chart.series, name, &ChartSeries::name);
    if (found != chart.series.end()) return *found;
    return chart.series.emplace_back(ChartSeries{name, chart.series.size()});
  }

  [[nodiscard]] LineChart size_chart(Measure measure) const {
    LineChart chart{fmt::format("{} by cache size", measure.axis), "Cache size (log scale)",
                    measure.axis};
    for (const SimRow& row : rows_) {
      std::vector<ChartPoint>& points = series_for(chart, row).points;
      if (!(row.*measure.share)) continue;
      const ChartPoint point = point_for(row, row.sim_case.cache_size, measure);
      const auto same = std::ranges::find(points, point.x, &ChartPoint::x);
      if (same == points.end()) {
        points.push_back(point);
      } else if (point.y > same->y) {
        *same = point;
      }
    }
    if (!measure.has_bound) return chart;
    ChartSeries& bound = chart.series.emplace_back(ChartSeries{"offline bound", 0, true});
    for (const SimRow& row : data_.result.bounds) {
      if (row.read_hit_ratio) bound.points.push_back(point_for(row, row.sim_case.cache_size));
    }
    return chart;
  }

  /// The offline runs that no other beats in both hits and writes.
  [[nodiscard]] ChartSeries frontier_at(Bytes size) const {
    std::vector<ChartPoint> points;
    for (const SimRow& row : data_.frontier) {
      const Bytes written = row.result.flash_written();
      if (row.sim_case.cache_size == size && written > 0_B)
        points.push_back(point_for(row, written));
    }
    std::ranges::sort(points, {}, &ChartPoint::x);
    ChartSeries bound{.name = "offline bound", .is_bound = true, .levels_off = true};
    for (const ChartPoint& point : points) {
      if (bound.points.empty() || point.y > bound.points.back().y) bound.points.push_back(point);
    }
    return bound;
  }

  [[nodiscard]] LineChart wear_chart(Bytes size, Measure measure) const {
    LineChart chart{
        fmt::format("{} against wear with {} of flash", measure.name, format_bytes(size)),
        "Bytes written to flash (log scale)", measure.axis};
    for (const SimRow& row : rows_) {
      if (row.sim_case.cache_size != size) continue;
      ChartSeries& series = series_for(chart, row);
      const Bytes written = row.result.flash_written();
      if (written > 0_B && row.*measure.share)
        series.points.push_back(point_for(row, written, measure));
    }
    if (measure.has_bound) chart.series.push_back(frontier_at(size));
    return chart;
  }

  [[nodiscard]] std::string wear_caption() const {
    return std::string("Up and to the left is better. A line joins one policy's budgets. ") +
           (data_.frontier.empty() ? "The offline bound was not computed: --wfue on adds it."
                                   : "The offline bound knows the future: its top is the most hits "
                                     "possible without read-around, and the rest is the best that "
                                     "a heuristic found for fewer writes.");
  }

  [[nodiscard]] BarChart cause_chart(Bytes size) const {
    BarChart chart{fmt::format("Flash writes with {} of flash", format_bytes(size)),
                   {"fills", "client writes", "copy-forward", "metadata"}};
    if (std::ranges::any_of(rows_,
                            [](auto& row) { return row.result.drive_gc_written.has_value(); })) {
      chart.part_names.emplace_back("drive's own GC (modelled)");
    }
    for (const SimRow& row : rows_) {
      if (row.sim_case.cache_size != size) continue;
      ChartBar bar{marked_label(row, case_label(row.sim_case)),
                   {},
                   format_bytes(row.result.flash_written())};
      for (const Bytes bytes : row.result.written)
        bar.parts.push_back(static_cast<double>(bytes.count));
      bar.parts.push_back(static_cast<double>(row.result.drive_gc_written.value_or(0_B).count));
      chart.bars.push_back(std::move(bar));
    }
    return chart;
  }

  [[nodiscard]] BarChart life_chart(Bytes size) const {
    BarChart chart{.title = fmt::format("Life of a {} drive rated for {}", format_bytes(size),
                                        describe_endurance(data_.sweep.endurance)),
                   .mark = Endurance::kWarrantyYears,
                   .mark_label = "5 years"};
    for (const SimRow& row : rows_) {
      if (row.sim_case.cache_size != size) continue;
      chart.bars.push_back({marked_label(row, case_label(row.sim_case)),
                            {row.life_years.value_or(2 * Endurance::kWarrantyYears)},
                            row.life_years ? describe_years(*row.life_years) : "no writes"});
    }
    return chart;
  }

  [[nodiscard]] std::string life_section() const {
    if (!data_.trace.duration) {
      return html_section("Projected life",
                          "The trace has no timestamps, so it gives no rate of wear.", "");
    }
    return html_section(
        "Projected life",
        "The rated endurance, which --endurance sets, divided by the trace's mean "
        "rate of flash writes. A drive larger than the cache lasts longer in proportion.",
        for_each_size([&](Bytes size) { return draw_chart(life_chart(size)); }));
  }

  [[nodiscard]] std::string method() const {
    const SimCase& common = data_.sweep.common;
    return fmt::format(
        "Every figure is simulated by tenure sim from a cold start, with {} containers in {} mode "
        "and {}. Policies that the daemon can run use its own engine; those marked as models do "
        "not, and give no disk time. Disk time is modelled at {}; a request that begins where the "
        "last one ended needs no seek, and dirty data is written out at the end. "
        "The recommendation takes the smallest size within {:.0f} points of the best saving, and "
        "there the fewest writes within {:.0f} point of the best.",
        format_bytes(common.container_size), mode_name(common.mode),
        common.dram > 0_B ? format_bytes(common.dram) + " of DRAM" : "no DRAM tier",
        describe_disk_cost(common.disk_cost.value_or(DiskCost())), Advice::kWorthwhileGain * 100,
        Advice::kTie * 100);
  }

  const ReportData& data_;
  const std::vector<SimRow>& rows_;
  Advice advice_;
  std::set<Bytes> sizes_;
  Bytes size_;
};

}  // namespace

ReportData gather_report(const Trace& trace, const Sweep& sweep, SweepResult result) {
  const TraceSummary& summary = trace.summary();
  ReportData data{summary, trace.working_set(), sweep, std::move(result)};
  const auto touched =
      static_cast<double>(blocks_to_bytes(summary.block_reads + summary.block_writes).count);
  for (const SimRow& bound : data.result.bounds) {
    Sweep further{.policies = {kFrontierPolicy},
                  .sizes = {bound.sim_case.cache_size},
                  .common = bound.sim_case,
                  .bounds = Sweep::Bounds::kNever,
                  .jobs = sweep.jobs};
    const Bytes stored = bound.result.flash_written() - bound.result.drive_gc_written.value_or(0_B);
    if (stored == 0_B) continue;
    for (const double part : {0.5, 0.25, 0.1}) {
      further.budgets.push_back(
          {BudgetSpec::Kind::kShareOfTraffic, part * static_cast<double>(stored.count) / touched});
    }
    data.frontier.push_back(bound);
    std::ranges::move(run_sweep(trace, further).rows, std::back_inserter(data.frontier));
  }
  return data;
}

std::string report_page(const ReportData& data) { return ReportWriter(data).page(); }

std::string report_wear_chart(const ReportData& data) {
  std::string svg = ReportWriter(data).lone_wear_chart();
  if (svg.empty())
    throw Failure("there is no chart to draw: no case has both reads and flash writes");
  return svg;
}

}  // namespace tenure
