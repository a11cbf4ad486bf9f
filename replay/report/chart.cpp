#include "replay/report/chart.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <numeric>

#include "base/text.h"

namespace tenure {
namespace {

constexpr double kChartWidth = 820;
constexpr double kLegendRow = 22;
constexpr const char* kInk = "#1f2933";
constexpr const char* kFaintInk = "#5f6b7a";
constexpr const char* kGrid = "#e4e7eb";
// Told apart with any kind of colour blindness; markers differ too.
constexpr std::array kChartColours = {"#0072b2", "#d55e00", "#009e73", "#cc79a7",
                                      "#e69f00", "#56b4e9", "#7b5ea7"};
constexpr std::array kChartMarkers = {"m-5,0a5,5 0 1,0 10,0a5,5 0 1,0 -10,0", "m-4.5,-4.5h9v9h-9z",
                                      "m0,-6l6,10.5h-12z", "m0,-6l6,6l-6,6l-6,-6z",
                                      "m0,6l6,-10.5h-12z"};

const char* colour_of(size_t style) { return kChartColours.at(style % kChartColours.size()); }

std::string svg_text(double x, double y, std::string_view text, std::string_view anchor,
                     const char* colour = kFaintInk, std::string_view more = "") {
  return fmt::format("<text x='{:.1f}' y='{:.1f}' text-anchor='{}' fill='{}'{}>{}</text>\n", x, y,
                     anchor, colour, more, escape_markup(text));
}

std::string svg_line(double x1, double y1, double x2, double y2, const char* colour,
                     bool dashed = false) {
  return fmt::format("<path d='M{:.1f},{:.1f}L{:.1f},{:.1f}' stroke='{}'{}/>\n", x1, y1, x2, y2,
                     colour, dashed ? " stroke-width='1.5' stroke-dasharray='6 4'" : "");
}

std::string svg_document(const std::string& title, double height, const std::string& body) {
  return fmt::format(
      "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {0} {1}' width='{0}' height='{1}' "
      "role='img' aria-label='{2}' font-family='system-ui, Helvetica, Arial, sans-serif' "
      "font-size='13'>\n<rect width='{0}' height='{1}' rx='8' fill='#fff'/>\n{3}{4}</svg>\n",
      kChartWidth, height, escape_markup(title),
      svg_text(16, 28, title, "start", kInk, " font-size='15' font-weight='600'"), body);
}

std::string svg_marker(double x, double y, const ChartSeries& series, const std::string& tip) {
  const std::string title = tip.empty() ? "" : "<title>" + escape_markup(tip) + "</title>";
  if (series.is_bound) {
    return fmt::format("<circle cx='{:.1f}' cy='{:.1f}' r='3' fill='{}'>{}</circle>\n", x, y, kInk,
                       title);
  }
  return fmt::format("<path d='M{:.1f},{:.1f}{}' fill='{}' stroke='#fff'>{}</path>\n", x, y,
                     kChartMarkers.at(series.style % kChartMarkers.size()), colour_of(series.style),
                     title);
}

std::string svg_ring(double x, double y) {
  return fmt::format("<circle cx='{:.1f}' cy='{:.1f}' r='10' fill='none' stroke='{}'/>\n", x, y,
                     kInk);
}

/// The plotting area of a line chart: powers of two along, shares up.
struct PlotArea {
  static constexpr double kLeft = 68;
  static constexpr double kRight = 620;
  static constexpr double kTop = 52;
  static constexpr double kBottom = 372;

  double low = 64;  // Binary logarithms.
  double high = 0;
  double step = 0.1;
  double floor = 0;
  double ceiling = 0;

  explicit PlotArea(const LineChart& chart) {
    for (const ChartSeries& series : chart.series) {
      for (const ChartPoint& point : series.points) {
        low = std::min(low, std::floor(std::log2(point.x) - 0.05));
        high = std::max(high, std::ceil(std::log2(point.x) + 0.05));
        floor = std::min(floor, point.y);
        ceiling = std::max(ceiling, point.y);
      }
    }
    const double range = ceiling - floor;
    step = range > 0.7 ? 0.2 : range > 0.3 ? 0.1 : range > 0.1 ? 0.05 : 0.02;
    floor = std::floor(floor / step + 0.05) * step;
    ceiling = std::min(1.0, (std::floor(ceiling / step + 0.1) + 1) * step);
  }
  [[nodiscard]] double x(double bytes) const {
    return kLeft + (std::log2(bytes) - low) / (high - low) * (kRight - kLeft);
  }
  [[nodiscard]] double y(double share) const {
    return kBottom - (share - floor) / (ceiling - floor) * (kBottom - kTop);
  }
};

std::string draw_axes(const LineChart& chart, const PlotArea& area) {
  using Area = PlotArea;
  std::string svg;
  for (auto i = static_cast<int>(std::lround(area.floor / area.step));
       i * area.step < area.ceiling + 1e-9; ++i) {
    const double y = area.y(i * area.step);
    svg += svg_line(Area::kLeft, y, Area::kRight, y, i == 0 ? kFaintInk : kGrid);
    svg += svg_text(Area::kLeft - 8, y + 4, fmt::format("{:.0f}%", i * area.step * 100), "end");
  }
  const auto stride = static_cast<int>(std::ceil((area.high - area.low) / 7));
  for (auto power = static_cast<int>(area.low); power <= area.high; power += stride) {
    const double bytes = std::exp2(power);
    const double x = area.x(bytes);
    svg += svg_line(x, Area::kTop, x, Area::kBottom, kGrid);
    svg += svg_text(x, Area::kBottom + 20, format_bytes({static_cast<uint64_t>(bytes)}), "middle");
  }
  svg +=
      svg_text((Area::kLeft + Area::kRight) / 2, Area::kBottom + 44, chart.x_label, "middle", kInk);
  return svg + svg_text(-(Area::kTop + Area::kBottom) / 2, 22, chart.y_label, "middle", kInk,
                        " transform='rotate(-90)'");
}

std::string draw_series(const ChartSeries& series, const PlotArea& area) {
  std::vector<ChartPoint> points = series.points;
  std::ranges::stable_sort(points, {}, &ChartPoint::x);
  std::string path;
  std::string markers;
  for (const ChartPoint& point : points) {
    const double x = area.x(point.x);
    const double y = area.y(point.y);
    path += fmt::format("{:.1f},{:.1f} ", x, y);
    if (point.ringed) markers += svg_ring(x, y);
    markers += svg_marker(x, y, series, point.tip);
  }
  if (series.levels_off && !points.empty()) {
    path += fmt::format("{:.1f},{:.1f}", PlotArea::kRight, area.y(points.back().y));
  }
  const std::string stroke =
      series.is_bound ? fmt::format("stroke='{}' stroke-width='1.5' stroke-dasharray='6 4'", kInk)
                      : fmt::format("stroke='{}' stroke-width='2'", colour_of(series.style));
  return fmt::format("<polyline points='{}' fill='none' {}/>\n{}", path, stroke, markers);
}

}  // namespace

std::string escape_markup(std::string_view text) {
  std::string safe;
  for (const char c : text) {
    if (std::string_view("&<>\"'").find(c) != std::string_view::npos) {
      safe += fmt::format("&#{};", static_cast<int>(c));
    } else {
      safe += static_cast<uint8_t>(c) < ' ' ? ' ' : c;
    }
  }
  return safe;
}

std::string draw_chart(const LineChart& chart) {
  const PlotArea area(chart);
  if (area.high < area.low) return "";
  std::string body = draw_axes(chart, area);
  constexpr double kLegendLeft = PlotArea::kRight + 34;
  double legend_y = PlotArea::kTop + 8;
  bool has_ring = false;
  // The first series is drawn last, and so on top.
  for (size_t i = chart.series.size(); i-- > 0;) body += draw_series(chart.series[i], area);
  for (const ChartSeries& series : chart.series) {
    if (series.points.empty()) continue;
    has_ring = has_ring || std::ranges::any_of(series.points, &ChartPoint::ringed);
    body += series.is_bound
                ? svg_line(kLegendLeft - 9, legend_y, kLegendLeft + 9, legend_y, kInk, true)
                : svg_marker(kLegendLeft, legend_y, series, "");
    body += svg_text(kLegendLeft + 16, legend_y + 4, series.name, "start", kInk);
    legend_y += kLegendRow;
  }
  if (has_ring) {
    body += svg_ring(kLegendLeft, legend_y + 4);
    body += svg_text(kLegendLeft + 16, legend_y + 8, "recommended", "start", kInk);
  }
  return svg_document(chart.title, std::max(PlotArea::kBottom + 60, legend_y + 24), body);
}

std::string draw_chart(const BarChart& chart) {
  constexpr double kLeft = 200;
  constexpr double kLength = 490;
  constexpr double kRow = 26;
  double scale = 0;
  for (const ChartBar& bar : chart.bars) {
    scale = std::max(scale, std::accumulate(bar.parts.begin(), bar.parts.end(), 0.0));
  }
  if (chart.mark) scale = std::clamp(scale, *chart.mark, 2 * *chart.mark);
  scale = kLength / std::max(scale, 1e-9);

  std::string body;
  double legend_x = 16;
  for (size_t i = 0; i < chart.part_names.size(); ++i) {
    body += fmt::format("<rect x='{}' y='44' width='12' height='12' fill='{}'/>\n", legend_x,
                        colour_of(i));
    body += svg_text(legend_x + 17, 55, chart.part_names[i], "start", kInk);
    legend_x += 40 + 7 * static_cast<double>(chart.part_names[i].size());
  }
  double y = 70;
  if (chart.mark) {
    const double x = kLeft + *chart.mark * scale;
    body += svg_line(x, 62, x, y + kRow * static_cast<double>(chart.bars.size()), kFaintInk, true);
    body += svg_text(x, 55, chart.mark_label, "middle", kInk);
  }
  for (const ChartBar& bar : chart.bars) {
    body += svg_text(kLeft - 10, y + 13, bar.label, "end", kInk);
    double x = kLeft;
    for (size_t i = 0; i < bar.parts.size(); ++i) {
      const double width = std::min(bar.parts[i] * scale, kLeft + kLength - x);
      body += fmt::format("<rect x='{:.1f}' y='{}' width='{:.1f}' height='18' fill='{}'/>\n", x, y,
                          std::max(width, 0.0), colour_of(i));
      x += width;
    }
    body += svg_text(x + 8, y + 13, bar.note, "start", kFaintInk,
                     " stroke='#fff' stroke-width='4' paint-order='stroke'");
    y += kRow;
  }
  return svg_document(chart.title, y + 12, body);
}

}  // namespace tenure
