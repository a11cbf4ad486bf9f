#pragma once

#include <gtest/gtest.h>

#include <algorithm>
#include <string>

namespace tenure {

/// How far a heuristic's costs lie above the least possible.
class GapTally {
 public:
  void add(double cost, double least) {
    const double gap = cost / least - 1;
    EXPECT_GE(gap, -1e-12);
    ++cases_;
    if (gap > 1e-9) ++beaten_;
    total_ += gap;
    worst_ = std::max(worst_, gap);
  }

  /// Records the figures as properties of the test, where scripts/papers finds them. Returns the
  /// mean gap.
  [[nodiscard]] double report(const std::string& name) const {
    testing::Test::RecordProperty(name + "_cases", cases_);
    testing::Test::RecordProperty(name + "_beaten", beaten_);
    testing::Test::RecordProperty(name + "_mean_gap", std::to_string(total_ / cases_));
    testing::Test::RecordProperty(name + "_worst_gap", std::to_string(worst_));
    return total_ / cases_;
  }

 private:
  int cases_ = 0;
  int beaten_ = 0;
  double total_ = 0;
  double worst_ = 0;
};

}  // namespace tenure
