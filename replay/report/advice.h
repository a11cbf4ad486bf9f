#pragma once

#include <string>
#include <vector>

#include "replay/sim/sweep.h"

namespace tenure {

/// The answer to "what should I buy?", in plain text.
struct Advice {
  /// A larger cache must save this much more of the disk's time to be worth its price.
  static constexpr double kWorthwhileGain = 0.02;
  /// Savings this close are equal, and fewer writes decide.
  static constexpr double kTie = 0.01;
  /// Below this saving, a cache does not pay.
  static constexpr double kLeastUseful = 0.05;

  const SimRow* choice = nullptr;  ///< One of the rows, or null if none is worth running.
  std::string headline;
  std::vector<std::string> reasons;
  /// The smallest drive of each endurance class that lasts, with a row of headings. May be empty.
  std::vector<std::vector<std::string>> drives;
  std::string serve_flags;
};

/// Chooses among the live policies: the smallest size that is within kWorthwhileGain of the best
/// saving of disk time, and there the fewest writes within kTie of the best.
Advice advise(const TraceSummary& trace, const SweepResult& result, const Endurance& endurance);

/// "tenure", or "tenure at 30%" under a budget.
std::string case_label(const SimCase& sim_case);
/// "1 DWPD" or "600 TB written".
std::string describe_endurance(const Endurance& endurance);

}  // namespace tenure
