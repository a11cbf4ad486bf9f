#pragma once

#include <cmath>

// H-Greedy's ranks (Sethi and Suri, section V-B). The lowest rank leaves a tier first, so content
// that is often written drifts to DRAM, the more so the higher h is.

namespace tenure {

struct ContentUse {
  double popularity = 0;
  double writes = 0;
  double size = 1;
};

/// One is added to the writes, so that content that was never written has a rank.
inline double hgreedy_dram_rank(const ContentUse& use, double h) {
  return use.popularity * std::pow(use.writes + 1, h) / use.size;
}

inline double hgreedy_nvm_rank(const ContentUse& use, double h) {
  return use.popularity / (use.size * std::pow(use.writes + 1, h));
}

/// Content enters a tier only with a rank above this share of the lowest rank there.
constexpr double hgreedy_threshold(double utilisation) {
  return utilisation < 0.5 ? 0 : utilisation;
}

}  // namespace tenure
