#pragma once

#include <span>
#include <vector>

namespace tenure {

/// DARE's model of the harm done by one write that must last for x: a1*x + a2*x^2 + ...
class DamagePolynomial {
 public:
  static constexpr size_t kMaxDegree = 8;

  /// From a1 upwards. Throws UsageError unless all are finite, none is negative and one is not 0.
  explicit DamagePolynomial(std::vector<double> coefficients);

  [[nodiscard]] double operator()(double retention) const;
  /// The expectation over exponentially distributed retentions.
  [[nodiscard]] double expected(double mean_retention) const;
  /// The last one is not 0.
  [[nodiscard]] std::span<const double> coefficients() const { return coefficients_; }
  [[nodiscard]] bool linear() const { return coefficients_.size() == 1; }

 private:
  std::vector<double> coefficients_;
};

}  // namespace tenure
