#include "policies/damage.h"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>

#include "base/result.h"

namespace tenure {

DamagePolynomial::DamagePolynomial(std::vector<double> coefficients)
    : coefficients_(std::move(coefficients)) {
  while (!coefficients_.empty() && coefficients_.back() == 0) coefficients_.pop_back();
  const bool valid =
      std::ranges::all_of(coefficients_, [](double a) { return std::isfinite(a) && a >= 0; });
  if (!valid || coefficients_.empty() || coefficients_.size() > kMaxDegree) {
    throw UsageError(
        fmt::format("a damage polynomial takes 1 to {} coefficients, from the linear one upwards, "
                    "none negative and not all 0; \"0,1\" is x squared",
                    kMaxDegree));
  }
}

double DamagePolynomial::operator()(double retention) const {
  double sum = 0;
  double power = 1;
  for (const double coefficient : coefficients_) {
    power *= retention;
    if (coefficient > 0) sum += coefficient * power;
  }
  return sum;
}

double DamagePolynomial::expected(double mean_retention) const {
  double sum = 0;
  double moment = 1;
  double degree = 0;
  for (const double coefficient : coefficients_) {
    moment *= ++degree * mean_retention;
    if (coefficient > 0) sum += coefficient * moment;
  }
  return sum;
}

}  // namespace tenure
