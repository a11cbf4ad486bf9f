#pragma once

#include <algorithm>
#include <string>
#include <vector>

namespace tenure {

/// Rows of text in columns as wide as their contents.
class Table {
 public:
  explicit Table(std::vector<std::string> heading) { rows_.push_back(std::move(heading)); }

  /// Takes as many cells as the heading has.
  void add(std::vector<std::string> row) { rows_.push_back(std::move(row)); }

  [[nodiscard]] std::string text() const {
    std::vector<size_t> widths(rows_.front().size());
    for (const std::vector<std::string>& row : rows_) {
      for (size_t i = 0; i < widths.size(); ++i) widths[i] = std::max(widths[i], row.at(i).size());
    }
    std::string lines;
    for (const std::vector<std::string>& row : rows_) {
      for (size_t i = 0; i + 1 < widths.size(); ++i)
        lines += row[i] + std::string(widths[i] + 2 - row[i].size(), ' ');
      lines += row.back() + '\n';
    }
    return lines;
  }

 private:
  std::vector<std::vector<std::string>> rows_;
};

}  // namespace tenure
