#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

// Charts as SVG that needs no style sheet, script or font file.

namespace tenure {

/// Makes any text safe as the content or attribute of an HTML or SVG element.
std::string escape_markup(std::string_view text);

struct ChartPoint {
  double x = 0;  ///< Bytes, on a logarithmic axis. Must be positive.
  double y = 0;  ///< A share, from -1 to 1.
  std::string tip;
  bool ringed = false;
};

struct ChartSeries {
  std::string name;
  size_t style = 0;         ///< Picks a colour and a marker.
  bool is_bound = false;    ///< Drawn as a dashed line instead.
  bool levels_off = false;  ///< The line goes on level to the right edge.
  std::vector<ChartPoint> points;
};

struct LineChart {
  std::string title;
  std::string x_label;
  std::string y_label;
  std::vector<ChartSeries> series;
};

/// Empty if there are no points.
std::string draw_chart(const LineChart& chart);

struct ChartBar {
  std::string label;
  std::vector<double> parts;  ///< Stacked from the left.
  std::string note;           ///< Printed after the bar.
};

struct BarChart {
  std::string title;
  std::vector<std::string> part_names;  ///< For the legend; may be empty.
  std::vector<ChartBar> bars;
  /// A line across the bars. They are cut off at twice its value.
  std::optional<double> mark;
  std::string mark_label;
};

std::string draw_chart(const BarChart& chart);

}  // namespace tenure
