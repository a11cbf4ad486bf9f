#pragma once

#include <algorithm>
#include <cstdint>
#include <limits>

#include "base/large_array.h"
#include "policies/policy.h"

namespace tenure {

/// A score for some of the containers, and the lowest of them. A tournament tree: each step is
/// logarithmic, some twenty comparisons for a million containers.
class ContainerRanking {
 public:
  explicit ContainerRanking(uint32_t containers)
      : leaves_(std::max(containers, 2U)), tree_(2 * leaves_) {
    std::ranges::fill(tree_.span(), kAbsent);
  }
  static constexpr uint64_t memory(uint64_t containers) { return 2 * containers * sizeof(double); }

  [[nodiscard]] bool empty() const { return tree_[1] == kAbsent; }
  [[nodiscard]] bool contains(ContainerId container) const { return score(container) != kAbsent; }
  [[nodiscard]] double score(ContainerId container) const {
    return tree_[leaves_ + raw(container)];
  }
  /// Requires !empty().
  [[nodiscard]] ContainerId lowest() const {
    size_t node = 1;
    while (node < leaves_) node = 2 * node + (tree_[2 * node] == tree_[node] ? 0 : 1);
    return ContainerId{static_cast<uint32_t>(node - leaves_)};
  }

  /// Requires a finite score.
  void set(ContainerId container, double score) {
    size_t node = leaves_ + raw(container);
    tree_[node] = score;
    for (node /= 2; node > 0; node /= 2) {
      const double least = std::min(tree_[2 * node], tree_[2 * node + 1]);
      if (tree_[node] == least) break;
      tree_[node] = least;
    }
  }
  void remove(ContainerId container) { set(container, kAbsent); }

 private:
  static constexpr double kAbsent = std::numeric_limits<double>::infinity();

  size_t leaves_;
  LargeArray<double> tree_;
};

}  // namespace tenure
