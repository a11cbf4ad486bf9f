#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <span>

namespace tenure {

/// The last N values that were added, in no order.
template <typename T, size_t N>
class RecentValues {
 public:
  void add(const T& value) { values_[added_++ % N] = value; }
  void clear() { added_ = 0; }

  [[nodiscard]] size_t size() const { return std::min(added_, N); }
  [[nodiscard]] std::span<const T> all() const { return std::span(values_).first(size()); }

  /// The mean of `figure` over the values. Requires at least one.
  template <typename Figure>
  [[nodiscard]] double mean(Figure figure) const {
    double sum = 0;
    for (const T& value : all()) sum += figure(value);
    return sum / static_cast<double>(size());
  }

  /// The median of `figure` over the values. Requires at least one.
  template <typename Figure>
  [[nodiscard]] double median(Figure figure) const {
    std::array<double, N> all_figures{};
    const std::span<double> figures = std::span(all_figures).first(size());
    std::ranges::transform(all(), figures.begin(), figure);
    const auto middle = figures.begin() + static_cast<std::ptrdiff_t>((size() - 1) / 2);
    std::ranges::nth_element(figures, middle);
    return *middle;
  }

 private:
  std::array<T, N> values_{};
  size_t added_ = 0;
};

}  // namespace tenure
